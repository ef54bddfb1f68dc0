"""Functions of a matrix's singular values, with derivatives by divided differences.

Singular vectors have no derivative where singular values repeat or vanish, which is LRR's normal
case. The matrix functions do, so each has its own rule and no vector is ever differentiated.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, eps, finite, gram_eigh, norm
from jaxlrr._tracing import first_order, precise

#: Gives the singular values and left singular vectors of a wide matrix.
Decomposition = Callable[[Array], tuple[Array, Array]]


def exact_decomposition(M: Array) -> tuple[Array, Array]:
    """Slower than ``gram_eigh``, but accurate for the small singular values too."""
    Q, sigma, _ = jnp.linalg.svd(finite(M), full_matrices=False)
    return sigma, Q


def threshold(M: Array, t: Array, decompose: Decomposition) -> tuple[Array, Array]:
    """Singular value thresholding. Also gives the singular vectors of the short side."""
    if M.shape[0] <= M.shape[1]:
        return _threshold(M, t, decompose)
    shrunk, Q = _threshold(M.T, t, decompose)
    return shrunk.T, Q


def _surviving_fraction(sigma: Array, t: Array) -> tuple[Array, Array]:
    active = (sigma > t) | (t == 0)
    return jnp.where(active, 1 - divide(t, sigma), 0), active


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _threshold(M: Array, t: Array, decompose: Decomposition) -> tuple[Array, Array]:
    sigma, Q = decompose(M)
    return ((Q * _surviving_fraction(sigma, t)[0]) @ Q.T) @ M, Q


@_threshold.defjvp
@precise
def _threshold_jvp(decompose: Decomposition, primals: tuple, tangents: tuple) -> tuple:
    (M, t), (dM, dt) = primals, tangents
    sigma, Q = first_order(decompose)(M)
    fraction, active = _surviving_fraction(sigma, t)
    shrink = (Q * fraction) @ Q.T
    Vt = divide(Q, sigma).T @ M

    # sigma_j (fraction_i - fraction_j) / (sigma_i - sigma_j), which cancels exactly
    # to t / sigma_i when both survive.
    row, column = sigma[:, None], sigma[None, :]
    slope = jnp.where(
        active[:, None] & active,
        divide(t, row),
        column * divide(fraction[:, None] - fraction, row - column),
    )
    weighted = (Q.T @ (dM @ Vt.T)) * column
    inner = divide(slope, row + column) * (weighted + weighted.T) - dt * jnp.diag(active)
    return (shrink @ M, Q), (shrink @ dM + (Q @ inner) @ Vt, jnp.zeros_like(Q))


def _refined_decomposition(M: Array) -> tuple[Array, Array]:
    """Read the singular values off the rotated rows, where zero does not become ``sqrt(eps)``."""
    _, Q = gram_eigh(M)
    return norm(Q.T @ M, axis=1), Q


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def gram_function(f: Callable[[Array, Array], Array], M: Array, parameter: Array) -> Array:
    """``f(M M^T)``, for a function ``f(eigenvalues, parameter)`` that acts entry by entry."""
    sigma, Q = _refined_decomposition(M)
    return (Q * f(sigma**2, parameter)) @ Q.T


@gram_function.defjvp
@precise
def _gram_function_jvp(f: Callable, primals: tuple, tangents: tuple) -> tuple:
    (M, parameter), (dM, dparameter) = primals, tangents
    sigma, Q = first_order(_refined_decomposition)(M)
    x = sigma**2
    values, dvalues = jax.jvp(partial(f, x), (parameter,), (dparameter,))
    _, slopes = jax.jvp(lambda x: f(x, parameter), (x,), (jnp.ones_like(x),))

    rise, run = values[:, None] - values, x[:, None] - x
    # A quotient is noise where either difference is lost to rounding: take the slope there.
    close = jnp.abs(rise) <= eps(M) ** (1 / 3) * jnp.abs(values[:, None] + values)
    differences = jnp.where(close, (slopes[:, None] + slopes) / 2, divide(rise, run))
    half = (Q.T @ dM) @ (Q.T @ M).T
    return (Q * values) @ Q.T, Q @ (differences * (half + half.T) + jnp.diag(dvalues)) @ Q.T
