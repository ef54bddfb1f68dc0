"""Singular value thresholding that stays accurate at a threshold far below the largest value.

Robust PCA needs that: it must tell noise from signal a thousand times as strong, in float32. In
a basis of nearly singular vectors, the rows' Gram matrix is nearly diagonal and each entry is
accurate on its own scale. A function of it then follows from its diagonal and, to first order,
from divided differences. So an older basis serves too, and costs products alone.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, root, wide
from jaxlrr._linalg.decompositions import eigh, gram_eigh
from jaxlrr._linalg.products import gram
from jaxlrr._tracing import while_loop

# A Gram matrix resolves a threshold whose square is this many times its rounding error.
_MARGIN = 1000


def threshold(M: Array, t: Array, Q: Array | None) -> tuple[Array, Array]:
    """Shrink the singular values by ``t``, in the basis ``Q`` if given. Also give the basis."""
    Q = _singular_vectors(*lax.stop_gradient((M, t))) if Q is None else Q
    return _threshold_near(M, t, Q), Q


def _singular_vectors(M: Array, t: Array) -> Array:
    """Those of the short side of ``M``, accurate for singular values down to ``t``."""

    def unresolved(state: tuple) -> Array:
        sigma, _, top = state
        return (sigma < eps(M) ** 0.25 * top).any() & (t**2 < _MARGIN * eps(M) * top**2)

    def refine(state: tuple) -> tuple:
        """Decompose again what is weak beside ``top``, the largest value of the last round."""
        sigma, Q, top = state
        weak = sigma < eps(M) ** 0.25 * top
        rows = (Q * weak).conj().T @ wide(M)
        G = gram(rows)
        # Placeholders above the weak eigenvalues keep the strong directions in their places.
        placeholders = ~weak * (jnp.trace(G) + t**2) * jnp.linspace(2, 3, len(G), dtype=sigma.dtype)
        squares, R = eigh(G + jnp.diag(placeholders))
        Q = Q @ jnp.where(weak[:, None] & weak, R, jnp.eye(len(G), dtype=G.dtype))
        return jnp.where(weak, jnp.sqrt(jnp.abs(squares)), sigma), Q, jnp.max(sigma * weak)

    sigma, Q = gram_eigh(wide(M))
    return while_loop(unresolved, refine, (sigma, Q, sigma[-1]))[1]


def _threshold_near(M: Array, t: Array, Q: Array) -> Array:
    """Shrink the singular values by ``t``, with an error of second order in that of ``Q``."""
    rows = Q.conj().T @ wide(M)
    G = gram(rows)
    sigma = root(jnp.diag(G).real)
    clipped = jnp.maximum(sigma, t)
    a, b = clipped[:, None], clipped
    # The divided differences of t / max(sigma, t) in sigma^2, in a form that does not cancel.
    share = jnp.where((a > t) & (b > t), 1, divide(a - b, sigma[:, None] - sigma))
    slopes = -t * share * divide(1, a * b * (sigma[:, None] + sigma))
    fraction = jnp.where(jnp.eye(len(G), dtype=bool), divide(t, b), slopes * G)
    removed = (Q @ fraction) @ rows
    return M - (removed if len(M) <= M.shape[1] else removed.T)
