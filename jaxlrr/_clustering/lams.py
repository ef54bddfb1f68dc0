"""The values of ``lam`` that are worth a try, from the singular values of the data."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, norm
from jaxlrr._solver.norms import ErrorNorm
from jaxlrr._solver.problem import Reduction
from jaxlrr._types import Scalar


def keeping(data: Reduction, error: ErrorNorm, rank: Scalar | int) -> Scalar:
    """The ``lam`` at which ``Z`` keeps about ``rank`` directions, or all that there are.

    If all samples had the same ``ridge``, row i of ``Y`` would have the length
    ``s_i / max(s_i^2, ridge)``, and ``Z`` would keep the directions with ``s_i^2 > ridge``.
    And ``lam`` is the size of the entries of ``Y``.
    """
    s = data.svd.s
    ridge = s[jnp.minimum(rank, jnp.sum(s > 0) - 1)] ** 2
    if error.degree == 2:
        return jnp.where(ridge > 0, divide(0.5, ridge), 1)
    rows = jnp.append(s, 0 if data.A is None else norm(data.X[-1]))  # See `sketch_of`.
    floors = jnp.append(jnp.maximum(s**2, ridge), ridge)
    count = jnp.any(data.X, 0).sum() * (jnp.any(data.X, 1).sum() if error.entrywise else 1)
    return jnp.where(ridge > 0, norm(divide(rows, floors)) / jnp.sqrt(count.astype(s.dtype)), 1)


def between(
    data: Reduction, error: ErrorNorm, ranks: Array, place: Scalar, ceiling: Scalar
) -> Scalar:
    """The ``lam`` at ``place``, on a log scale from 0 to 1, between those for two ``ranks``."""
    s, is_whole = data.svd.s, True if data.A is None else ~jnp.any(data.X[-1])  # See `sketch_of`.
    # The weakest quarter is often nearly constant features, and would stretch the range in vain.
    room = jnp.where(is_whole, 3 * jnp.sum(s > 0) // 4, jnp.sum(s > 0))
    last = jnp.minimum(ranks[1], room)
    # Z = 0 up to the lam for no direction, however equal the first few are.
    low = keeping(data, error, jnp.minimum(ranks[0], last // 2))
    low = jnp.maximum(low, 1.5 * keeping(data, error, 0))
    # If the directions run out, go on towards E = 0, which clean data needs.
    high = keeping(data, error, last) * jnp.where(last == room, 3**error.degree, 1)
    if error.degree == 1:  # Noise fills most directions, and needs an E.
        is_noisy = 4 * jnp.sum(s > 0) > 3 * jnp.minimum(*(jnp.any(data.X, i).sum() for i in (0, 1)))
        exact = norm(divide(data.svd.Vt, s[:, None]), 0).max()
        high = jnp.where(is_whole & is_noisy, jnp.minimum(high, 0.99 * exact), high)
    high = jnp.maximum(high, 2 * low)
    high = jnp.minimum(high, ceiling) if error.degree == 1 else high
    return high * jnp.minimum(low / high, 0.5) ** (1 - place)


def in_callers_units(lam: Scalar, data: Reduction, error: ErrorNorm) -> Scalar:
    """One factor of the unit at a time: its square could overflow."""
    return lam / data.data_unit / data.data_unit ** (error.degree - 1)
