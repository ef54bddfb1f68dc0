"""Losses on an affinity, for training through `jaxlrr.relaxed_affinity`.

Both are differentiable in ``W``. Under ``jit``, an invalid ``W`` gives NaN.
"""

import numpy as np

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Affinity, Numbers, PerSample, Scalar
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._boundary.views import booleans
from jaxlrr._clustering.graph import normalise_affinity
from jaxlrr._linalg.basics import divide, eps
from jaxlrr._linalg.decompositions import eigh

__all__ = ["normalized_cut", "pairwise"]


def pairwise(W: Numbers, labels: Numbers, where: Numbers | None = None) -> Scalar:
    """Minus the mean logarithm of the share of a sample's affinity that goes to its own class.

    A sample's affinity to itself is ignored, so isolating samples gains nothing. Outliers
    (label -1) and samples alone in their class count only as wrong neighbours of the others.

    If only some samples have a label, make ``where`` true for those. The rest then do not count at
    all. Do not mark them with -1, as scikit-learn does: that would train them to be outliers.

    >>> round(float(pairwise(np.ones((4, 4)), [0, 0, 1, 1])), 3)  # One neighbour in three.
    1.099
    """
    W, labels = checks.square("W", W), checks.label_codes("labels", labels)[0]
    checks.one_for_each("labels", labels, len(W), "rows of W")
    where = np.ones(len(W), bool) if where is None else where
    return dispatch(_pairwise, W, labels, booleans("where", where, labels.shape, of="labels"))


def normalized_cut(W: Numbers, k: int) -> Scalar:
    """The spectral relaxation of the normalised cut into ``k`` parts. It needs no labels.

    That is the sum of the ``k`` least eigenvalues of the normalised Laplacian, which is zero when
    the graph has ``k`` components. It is as low for more than ``k``, so on its own it rewards
    features that collapse or fall apart: constrain them, or add a supervised term.

    >>> round(float(normalized_cut(np.ones((4, 4)), k=2)), 3)
    1.0
    """
    W = checks.square("W", W)
    return dispatch(_normalized_cut, W, k=checks.integer("k", k, 1, len(W)))


@jit
def _pairwise(W: Affinity, labels: PerSample, where: PerSample) -> Scalar:
    others = ~xp.eye(len(W), dtype=bool) & where & where[:, None]
    same = (labels[:, None] == labels) & (labels != 0) & others
    share = divide(xp.sum(W * same, 1), xp.sum(W * others, 1))
    counted = same.any(1).astype(W.dtype)
    return divide(-counted @ xp.log(share + eps(W)), counted.sum())


@jit
def _normalized_cut(W: Affinity, *, k: int) -> Scalar:
    normalised = normalise_affinity(W)
    # The eigenvectors minimise the cut, so they may be held constant (Danskin's theorem).
    F = eigh(stop_gradient(normalised + normalised.T))[1][:, -k:]
    return k - xp.sum(F * (normalised @ F))
