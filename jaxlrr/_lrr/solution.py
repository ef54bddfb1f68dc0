"""What every solver returns."""

import dataclasses
import math
from typing import Annotated, Literal

from jax import Array

from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import (
    ColumnBasis,
    Coordinates,
    Data,
    Representation,
    RowBasis,
    Scalar,
    record,
    static,
)
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._linalg.tensors import t_product
from jaxlrr._solver.status import Result

#: What sets a solution apart from that of plain ``"lrr"``.
#:
#: - ``"penalised"``: ``Z`` has no low-rank factors, so ``V`` is the identity.
#: - ``"sparse"``: likewise, and its affinity is ``|Z| + |Z^T|``.
#: - ``"robust"``: it is robust PCA, whose affinity leaves out the noise in ``D = AV @ W``.
#: - ``"affine"``: the columns of ``Z`` sum to 1, which takes one more factor.
Kind = Literal["lrr", "penalised", "sparse", "robust", "affine"]


@record
class Solution(Result):
    """A representation ``X = A Z + E``, with ``Z = V @ W`` held in factors.

    Attributes:
        V: m x r. Orthonormal columns that span the rows of ``A``, then zero columns. On large
            data, they may span only the part that ``Z`` needs.
        W: r x n. The coordinates of ``Z`` in ``V``.
        AV: d x r. The product ``A @ V``.
        E: d x n. The error. With a mask, ``corrected + E = X`` in the observed entries.
        dual: d x n. The dual feasible point that certifies ``gap``.
        objective: The objective at this solution, before its matrices are rounded.
        gap: The relative duality gap, with a bound on rounding. The optimum of the caller's own
            problem lies within ``gap * objective`` of ``objective``. A problem that is not convex
            has no such bound, and an infinite gap.
        iterations: The number of steps taken.
        status: A `Status`. After invalid input every number is NaN.

    With ``affine=True``, ``dual`` lacks the multiplier of that constraint. With centred or kernel
    features, ``objective`` and ``gap`` are those of the problem on the features, and for a kernel
    ``dual`` is zero.
    """

    V: RowBasis
    W: Coordinates
    AV: ColumnBasis
    E: Data
    dual: Data
    objective: Scalar
    gap: Scalar
    iterations: Scalar
    status: Scalar
    _kind: Kind = static(default="lrr", kw_only=True)
    # The data, if ``A Z`` is not all of it but ``E``, or if the factors are in other units.
    _X: Data | None = dataclasses.field(default=None, kw_only=True)

    @property
    def Z(self) -> Representation:
        """The m x n representation. Refused past 400 million entries: see `dense_Z`."""
        return self.dense_Z()

    def dense_Z(self, max_entries: float = checks.MAX_DENSE_ENTRIES) -> Representation:
        """Form ``Z``, unless it has more than ``max_entries`` entries."""
        shape = *self.V.shape[:-1], self.W.shape[-1]
        checks.dense_size(
            "Z",
            shape,
            max_entries,
            "Use its factors, Z = sol.V @ sol.W, or jaxlrr.cluster, which never forms it; "
            "or call sol.dense_Z(max_entries=...).",
        )
        return dispatch(_product, self.V, self.W, entries=math.prod(shape))

    @property
    def corrected(self) -> Data:
        """The data without its errors, ``A Z``."""
        if self._X is not None:
            return dispatch(_difference, self._X, self.E)
        return dispatch(_product, self.AV, self.W, entries=self.E.size)


@record
class LatentSolution(Solution):
    """A `jaxlrr.Solution` that also holds ``L = K @ U.T``, in d x r factors.

    The corrected data is ``X Z + L X``.
    """

    K: ColumnBasis
    U: ColumnBasis

    @property
    def L(self) -> Annotated[Array, "d d"]:
        """The d x d matrix that extracts the salient features ``L X``."""
        shape = (*self.K.shape[:-1], self.K.shape[-2])
        checks.dense_size("L", shape, checks.MAX_DENSE_ENTRIES, "Use L = sol.K @ sol.U.T.")
        return dispatch(_outer_product, self.K, self.U, entries=math.prod(shape))


@record
class TensorSolution(Result):
    """The result of `jaxlrr.models.tensor_rpca`.

    Attributes:
        corrected: n1 x n2 x n3. The data without its errors, and with any gaps filled.
        E: The error. With a mask, ``corrected + E = X`` in the observed entries.
        objective: The objective at this solution.
        gap: The relative duality gap, as in a `jaxlrr.Solution`.
        iterations: The number of steps taken.
        status: A `jaxlrr.Status`. After invalid input every number is NaN.
    """

    corrected: Array
    E: Array
    objective: Scalar
    gap: Scalar
    iterations: Scalar
    status: Scalar


@record
class TensorRepresentation(TensorSolution):
    """The result of `jaxlrr.models.tensor_lrr`. It holds ``Z`` as the t-product ``V * W``."""

    V: Array
    W: Array

    @property
    def Z(self) -> Array:
        """The m x n2 x n3 representation. Refused past 400 million entries."""
        shape = *self.V.shape[:-2], *self.W.shape[-2:]
        checks.dense_size("Z", shape, checks.MAX_DENSE_ENTRIES, "Use its factors, V and W.")
        return dispatch(_t_product, self.V, self.W, entries=math.prod(shape))


_t_product = jit(t_product)


@jit
def _product(left: RowBasis, right: Coordinates) -> Representation:
    return left @ right


@jit
def _outer_product(left: ColumnBasis, right: ColumnBasis) -> Annotated[Array, "d d"]:
    return left @ right.mT


@jit
def _difference(X: Data, E: Data) -> Data:
    return X - E
