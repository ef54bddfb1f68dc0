"""The values of ``lam`` that are worth a try, from the singular values of the data.

With squared errors, ``min ||Z||_* + ||E||_F^2 / (2 t)`` has a closed form: ``Z`` keeps the singular
directions with ``s_i^2 > t``. With l21 errors each sample has a threshold ``t`` of its own,
``||E_j|| / lam``, but they are alike enough to serve as a guide.

The ``degree`` of an error norm is 2 if it is squared, and otherwise 1.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxlrr._backend.engine import xp
from jaxlrr._backend.types import Data, Scalar
from jaxlrr._linalg.basics import divide, norm
from jaxlrr._solver.terms import ErrorNorm


def lam_for_rank(X: Data, s: Array, rest: Any, error: ErrorNorm, rank: int) -> Scalar:
    """The ``lam`` at which ``Z`` keeps about ``rank`` directions, or all that there are.

    ``X`` has the singular values ``s``, and ``rest`` is the length of any data that it leaves out.
    If all samples had the same threshold ``t``, then ``Z`` would keep the directions with
    ``s_i^2 > t``, and row i of the multiplier ``Y`` would have the length ``s_i / max(s_i^2, t)``.
    And ``lam`` is the size of the columns, or entries, of ``Y``.
    """
    t = s[xp.minimum(rank, xp.sum(s > 0) - 1)] ** 2
    rows = xp.append(divide(s, xp.maximum(s**2, t)), divide(rest, t))
    count = X.any(0).sum() * (X.any(1).sum() if error.entrywise else 1)
    lam = divide(0.5, t) if error.degree == 2 else norm(rows) / xp.sqrt(count.astype(s.dtype))
    return xp.where(t > 0, lam, 1)


def lam_for_all_samples(lam: float, E: Any, share: float, error: ErrorNorm) -> float:
    """The ``lam`` that keeps as many directions as this one kept on a ``share`` of the samples.

    A direction is kept for the energy in it, which grows with the number of samples, so ``lam``
    must fall as 1 / n. But a part of that energy is only one sample's own noise, and does not grow.
    That part is about the inner product of a sample's error ``E`` with its multiplier.
    """
    lengths = norm(E, 0)
    mean = float(np.sum(lengths**error.degree) / (np.count_nonzero(lengths) or 1))
    own = 0 if error.entrywise else min(error.degree * lam * mean, 1)
    return lam * share / (1 - own * (1 - share))


def lam_in_callers_units(lam: Any, unit: Any, error: ErrorNorm) -> Any:
    """``lam`` for data ``unit`` times as large. One factor at a time: its square could overflow."""
    return lam / unit / unit ** (error.degree - 1)
