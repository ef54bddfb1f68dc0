"""A threshold on the outlier scores that needs no tuning."""

import jax.numpy as jnp
from jax import Array, lax

# An outlier lies this many robust standard deviations above the inliers' median error...
_DEVIATIONS = 4.0
# ...and its error is at least this fraction of a typical sample's length.
_LEAST_ERROR = 0.05


def automatic_threshold(errors: Array, sizes: Array) -> Array:
    """A fence above the bulk of ``errors``, for samples of lengths ``sizes``.

    It is drawn from the lower half of the inliers' errors, which outliers do not reach, and
    redrawn as outliers leave. More than half of the samples must be inliers.
    """
    count = jnp.sum(sizes > 0)
    errors, sizes = (jnp.sort(jnp.where(sizes > 0, x, jnp.inf)) for x in (errors, sizes))

    def redraw(_: int, fence: Array) -> Array:
        inliers = jnp.sum(errors < fence)
        lower, median = errors[inliers * 4 // 25], errors[inliers // 2]  # One deviation apart.
        return jnp.maximum(
            median + _DEVIATIONS * (median - lower), _LEAST_ERROR * sizes[count // 2]
        )

    return lax.fori_loop(0, 8, redraw, errors[count // 2] * 2)
