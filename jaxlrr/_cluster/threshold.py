"""A threshold on the outlier scores that needs no tuning."""

import jax.numpy as jnp
from jax import Array, lax

# An outlier lies this many robust standard deviations above the inliers' median, where 1 in 30,000
# normal scores would...
_DEVIATIONS = 4.0
# ...and its error is at least this fraction of a typical length, so rounding is never flagged.
_LEAST_ERROR = 0.05


def automatic_threshold(errors: Array, sizes: Array, averaged: bool = False) -> Array:
    """A fence above the bulk of ``errors``, for samples of lengths ``sizes``.

    It is drawn from the lower half of the inliers' errors, which outliers do not reach, and
    redrawn as outliers leave. More than half of the samples must be inliers. Errors ``averaged``
    over ``lam`` are skewed, so it is their square roots that are taken to be normal.
    """
    count, power = jnp.sum(sizes > 0), 0.5 if averaged else 1
    errors, sizes = (jnp.sort(jnp.where(sizes > 0, x, jnp.inf)) for x in (errors**power, sizes))
    least = (_LEAST_ERROR * sizes[count // 2]) ** power

    def redraw(_: int, fence: Array) -> Array:
        inliers = jnp.sum(errors < fence)
        lower, median = errors[inliers * 4 // 25], errors[inliers // 2]  # One deviation apart.
        if averaged:  # Those of a few samples can tie.
            lower -= median / jnp.maximum(inliers, 1)
        return jnp.maximum(median + _DEVIATIONS * (median - lower), least)

    fence = lax.fori_loop(0, 8, redraw, errors[count // 2] * 2)
    return jnp.where(count > 0, fence ** (1 / power), 0)  # Beside zeros, anything is an outlier.
