"""The values of ``lam`` that are worth a try, from the singular values of the data.

With squared errors, ``min ||Z||_* + ||E||_F^2 / (2 t)`` has a closed form: ``Z`` keeps the singular
directions with ``s_i^2 > t``. As in ridge regression, ``t`` is called the ridge. With l21 errors
each sample has a ridge of its own, ``||E_j|| / lam``, but they are alike enough to serve as a
guide. The ``degree`` of an error norm is 2 if it is squared, and otherwise 1.
"""

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, norm
from jaxlrr._linalg.svd import SVD
from jaxlrr._solver.terms import ErrorNorm
from jaxlrr._types import PerSample, Scalar


def lam_for_rank(svd: SVD, rest: Array, error: ErrorNorm, rank: Scalar | int) -> Scalar:
    """The ``lam`` at which ``Z`` keeps about ``rank`` directions, or all that there are.

    ``rest`` is what the SVD leaves out of the data. If all samples had the same ridge ``t``, then
    ``Z`` would keep the directions with ``s_i^2 > t``, and row i of the multiplier ``Y`` would have
    the length ``s_i / max(s_i^2, t)``. And ``lam`` is the size of the columns, or entries, of
    ``Y``.
    """
    s = svd.s
    ridge = s[jnp.minimum(rank, jnp.sum(s > 0) - 1)] ** 2
    rows = jnp.append(divide(s, jnp.maximum(s**2, ridge)), divide(norm(rest), ridge))
    count = jnp.any(svd.Vt, 0).sum() * (jnp.any(svd.U, 1).sum() if error.entrywise else 1)
    lam = divide(0.5, ridge) if error.degree == 2 else norm(rows) / jnp.sqrt(count.astype(s.dtype))
    return jnp.where(ridge > 0, lam, 1)


def search_range(
    svd: SVD, rest: PerSample, error: ErrorNorm, ranks: tuple[Scalar, Scalar], ceiling: Scalar
) -> tuple[Scalar, Scalar]:
    """The values of ``lam`` for two ``ranks`` of ``Z``, as far as the data allows them."""
    rank, is_whole = jnp.sum(svd.s > 0), ~jnp.any(rest)
    # The weakest quarter is often nearly constant features, and would stretch the range in vain.
    usable = jnp.where(is_whole, 3 * rank // 4, rank)
    last = jnp.minimum(ranks[1], usable)
    low, high, where_z_is_zero = (
        lam_for_rank(svd, rest, error, x) for x in (jnp.minimum(ranks[0], last // 2), last, 0)
    )
    # If the first directions are equally strong, low is there too, so keep well above it.
    low = jnp.maximum(low, 1.5 * where_z_is_zero)
    # If the directions run out, go on to errors a third as long, which clean data needs.
    high *= jnp.where(last == usable, 3**error.degree, 1)
    if error.degree == 1:  # But noise fills most directions, and must be left some E.
        is_noisy = 4 * rank > 3 * jnp.minimum(jnp.any(svd.U, 1).sum(), jnp.any(svd.Vt, 0).sum())
        where_e_is_zero = norm(divide(svd.Vt, svd.s[:, None]), 0).max()
        high = jnp.where(is_whole & is_noisy, jnp.minimum(high, 0.99 * where_e_is_zero), high)
    high = jnp.minimum(jnp.maximum(high, 2 * low), ceiling if error.degree == 1 else jnp.inf)
    return jnp.minimum(low, high / 2), high


def for_all_samples(lam: Scalar, E: Array, share: Scalar, error: ErrorNorm) -> Scalar:
    """The ``lam`` that keeps as many directions as this one kept on a ``share`` of the samples.

    A direction is kept for the energy in it, which grows with the number of samples, so ``lam``
    must fall as 1 / n. But a part of that energy is only one sample's own noise, and does not grow.
    That part is about the inner product of a sample's error ``E`` with its multiplier.
    """
    lengths = norm(E, 0)
    mean = divide(jnp.sum(lengths**error.degree), jnp.sum(lengths > 0, dtype=E.dtype))
    own = 0 if error.entrywise else jnp.minimum(error.degree * lam * mean, 1)
    return lam * share / (1 - own * (1 - share))


def in_callers_units(lam: Scalar, unit: Scalar, error: ErrorNorm) -> Scalar:
    """``lam`` for data ``unit`` times as large. One factor at a time: its square could overflow."""
    return lam / unit / unit ** (error.degree - 1)
