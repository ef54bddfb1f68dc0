"""The gap between two bounds, and what rounding adds to it."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._math.linalg import eps, norm
from jaxlrr._solution import Status
from jaxlrr._types import Scalar


def relative_gap(upper: Scalar, lower: Scalar) -> Scalar:
    """The relative distance between the bounds, with room for rounding in their own sums."""
    # Bounds that cross can only be rounding error, and then neither is known better than that.
    gap = jnp.abs(1 - lower / upper) + 16 * eps(upper)
    return jnp.where(upper == 0, 0, gap)


def cost_of_errors(errors: Array, s: Array, radius: Scalar) -> Scalar:
    """How far the optimum can move when the data is wrong by ``errors[i]`` along direction i.

    It moves by ``<Y, error>``. Row i of a dual feasible ``Y`` is no longer than ``1 / s[i]``, and
    all of ``Y`` is no longer than ``radius``. The first bound serves the strong directions and the
    second the rest, wherever that split gives the least.
    """
    as_strong = jnp.arange(len(s)) < jnp.arange(len(s) + 1)[:, None]  # One row for each split.
    strong = jnp.where(as_strong & (errors > 0), errors / s, 0).sum(1)
    weak = norm(jnp.where(as_strong | (errors == 0), 0, errors * radius), 1)
    return jnp.min(strong + weak)


def unless_imprecise(status: Scalar, gap: Scalar, tol: Scalar) -> Scalar:
    """A solve that met its rule but for rounding says so."""
    imprecise = (status == int(Status.CONVERGED)) & ~(gap <= tol)
    return jnp.where(imprecise, int(Status.IMPRECISE), status)
