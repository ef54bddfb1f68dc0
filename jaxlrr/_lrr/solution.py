"""What every solver returns."""

from typing import Annotated

from jax import Array

from jaxlrr._backend.tracing import jit
from jaxlrr._backend.types import (
    ColumnBasis,
    Coordinates,
    Data,
    Dictionary,
    Representation,
    RowBasis,
    Scalar,
    record,
)
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import padded
from jaxlrr._linalg.tensors import t_product
from jaxlrr._solver.status import Result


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

    @property
    def Z(self) -> Representation:
        """The m x n representation. Refused past 400 million entries: see `dense_Z`."""
        return self.dense_Z()

    def dense_Z(self, max_entries: float = checks.MAX_DENSE_ENTRIES) -> Representation:
        """Form ``Z``, unless it has more than ``max_entries`` entries."""
        checks.dense_size(
            "Z",
            (*self.V.shape[:-1], self.W.shape[-1]),
            max_entries,
            "Use its factors, Z = sol.V @ sol.W, or jaxlrr.cluster, which never forms it; "
            "or call sol.dense_Z(max_entries=...).",
        )
        return _product(self.V, self.W)

    @property
    def corrected(self) -> Data:
        """The data without its errors, ``A Z``."""
        return _product(self.AV, self.W)


@record
class DenseSolution(Solution):
    """A solution whose ``Z`` has no low-rank factors: ``V`` is the identity."""

    V: Annotated[Array, "m m"]
    W: Representation
    AV: Dictionary


@record
class SparseSolution(DenseSolution):
    """A solution whose affinity is ``|Z| + |Z^T|``."""


@record
class RobustSolution(Solution):
    """A solution of robust PCA, whose affinity leaves out the noise in ``D = AV @ W``."""


@record
class AffineSolution(Solution):
    """A solution whose columns of ``Z`` sum to 1, which takes one more factor.

    With ``affine=True``, ``dual`` lacks the multiplier of that constraint. With centred or kernel
    features, ``objective`` and ``gap`` are those of the problem on the features, and for a kernel
    ``dual`` is zero.
    """

    V: Annotated[Array, "m _"]
    W: Annotated[Array, "_ n"]
    AV: Annotated[Array, "d _"]


@record
class ViewsSolution(AffineSolution):
    """A solution for views that were rescaled and joined. Its factors are the joined views'."""

    _X: Data

    @property
    def corrected(self) -> Data:
        """The stacked views without their errors."""
        return self._X - self.E


@record
class LatentSolution(Solution):
    """A `jaxlrr.Solution` that also holds ``L = K @ U.T``, in d x r factors."""

    K: ColumnBasis
    U: ColumnBasis
    _X: Data

    @property
    def L(self) -> Annotated[Array, "d d"]:
        """The d x d matrix that extracts the salient features ``L X``."""
        shape = (*self.K.shape[:-1], self.K.shape[-2])
        checks.dense_size("L", shape, checks.MAX_DENSE_ENTRIES, "Use L = sol.K @ sol.U.T.")
        return _product(self.K, self.U.mT)

    @property
    def corrected(self) -> Data:
        """The data without its errors, ``X Z + L X``."""
        return self._X - self.E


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
        return _t_product(self.V, self.W)


_t_product = jit(t_product)


@padded
@jit
def _product(left: RowBasis, right: Coordinates) -> Representation:
    return left @ right
