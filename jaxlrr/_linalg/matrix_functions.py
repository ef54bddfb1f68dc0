"""Functions of a matrix's singular values, with derivatives by divided differences.

Singular vectors have no derivative where singular values repeat or vanish, which is LRR's normal
case. The matrix functions do, so each has its own rule and no vector is ever differentiated.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array

from jaxlrr._backend.derivatives import custom_jvp, first_order, stop_gradient
from jaxlrr._backend.engine import in_numpy, while_loop, xp
from jaxlrr._backend.tracing import precise
from jaxlrr._linalg.basics import divide, eps, finite, norm, root, wide
from jaxlrr._linalg.decompositions import eigh, gram, gram_eigh, thin_svd

#: Gives the singular values and left singular vectors of a wide matrix.
Decomposition = Callable[[Array], tuple[Array, Array]]


def exact_decomposition(M: Array) -> tuple[Array, Array]:
    """Slower than ``gram_eigh``, but accurate for the small singular values too."""
    Q, sigma, _ = thin_svd(M)
    return sigma, Q


def refined_decomposition(M: Array) -> tuple[Array, Array]:
    """Read the singular values off the rotated rows, where zero does not become ``sqrt(eps)``."""
    _, Q = gram_eigh(M)
    return norm(Q.T @ M, axis=1), Q


def threshold(M: Array, t: Array, decompose: Decomposition) -> tuple[Array, Array]:
    """Singular value thresholding. Also gives the singular vectors of the short side."""
    if M.shape[0] <= M.shape[1]:
        return _threshold(M, t, decompose)
    shrunk, Q = _threshold(M.T, t, decompose)
    return shrunk.T, Q


def _surviving_fraction(sigma: Array, t: Array) -> tuple[Array, Array]:
    active = (sigma > t) | (t == 0)
    return xp.where(active, 1 - divide(t, sigma), 0), active


@partial(custom_jvp, nondiff_argnums=(2,))
def _threshold(M: Array, t: Array, decompose: Decomposition) -> tuple[Array, Array]:
    sigma, Q = decompose(M)
    return ((Q * _surviving_fraction(sigma, t)[0]) @ Q.conj().T) @ M, Q


@_threshold.defjvp
@precise
def _threshold_jvp(decompose: Decomposition, primals: tuple, tangents: tuple) -> tuple:
    (M, t), (dM, dt) = primals, tangents
    sigma, Q = first_order(decompose)(M)
    fraction, active = _surviving_fraction(sigma, t)
    shrink = (Q * fraction) @ Q.conj().T
    Vt = divide(Q, sigma).conj().T @ M

    # sigma_j (fraction_i - fraction_j) / (sigma_i - sigma_j), which cancels exactly
    # to t / sigma_i when both survive.
    row, column = sigma[:, None], sigma[None, :]
    slope = xp.where(
        active[:, None] & active,
        divide(t, row),
        column * divide(fraction[:, None] - fraction, row - column),
    )
    weighted = (Q.conj().T @ (dM @ Vt.conj().T)) * column
    inner = divide(slope, row + column) * (weighted + weighted.conj().T) - dt * xp.diag(active)
    return (shrink @ M, Q), (shrink @ dM + (Q @ inner) @ Vt, xp.zeros_like(Q))


def spectral(M: Array, f: Callable[[Array], Array], decompose: Decomposition) -> Array:
    """``U diag(f(sigma)) V^T``. ``f`` takes the singular values, largest first. A zero stays zero.

    ``f`` stays outside the two rules below, so it may close over whatever is differentiated.
    """
    if M.shape[0] > M.shape[1]:
        return spectral(M.T, f, decompose).T
    sigma, Q = _falling(decompose, M)
    jacobian = None if in_numpy() else stop_gradient(jax.jacfwd(f)(sigma))  # Only for the rule.
    return _with_values(M, f(sigma), sigma, Q, jacobian)


def singular_values(M: Array) -> Array:
    """Those of ``M``, falling, with a derivative that is finite where they repeat or vanish."""
    return _falling(exact_decomposition, wide(M))[0]


@partial(custom_jvp, nondiff_argnums=(0,))
def _falling(decompose: Decomposition, M: Array) -> tuple[Array, Array]:
    sigma, Q = decompose(M)
    order = xp.argsort(-sigma)
    return sigma[order], Q[:, order]


@_falling.defjvp
@precise
def _falling_jvp(decompose: Decomposition, primals: tuple, tangents: tuple) -> tuple:
    (M,), (dM,) = primals, tangents
    sigma, Q = first_order(partial(_falling, decompose))(M)
    dsigma = xp.sum((Q.conj().T @ dM) * _right_vectors(M, sigma, Q).conj(), 1).real
    # In reverse mode, this keeps out the NaN from a function whose slope at zero is infinite.
    return (sigma, Q), (xp.where(_is_above_noise(sigma), dsigma, 0), xp.zeros_like(Q))


def _is_above_noise(sigma: Array) -> Array:
    return sigma > 4 * eps(sigma) * sigma[0]


def _right_vectors(M: Array, sigma: Array, Q: Array) -> Array:
    return divide(Q, sigma * _is_above_noise(sigma)).conj().T @ M


@custom_jvp
def _with_values(M: Array, values: Array, sigma: Array, Q: Array, jacobian: Array) -> Array:
    return (Q * values) @ _right_vectors(M, sigma, Q)


@_with_values.defjvp
@precise
def _with_values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The change of ``values`` moves the diagonal, and divided differences give all the rest."""
    (M, values, sigma, Q, jacobian), (dM, dvalues, *_) = primals, tangents
    Vt, is_signal, slopes = (
        _right_vectors(M, sigma, Q),
        _is_above_noise(sigma),
        finite(xp.diag(jacobian)),
    )
    fraction = xp.where(is_signal, divide(values, sigma), slopes)
    row, column = sigma[:, None], sigma[None, :]
    # Between equal singular values, a divided difference becomes a derivative.
    tied = xp.abs(row - column) <= eps(M) ** 0.5 * row
    at_tie = (slopes - fraction)[:, None] - finite(jacobian)
    slope = xp.where(tied, at_tie, column * divide(fraction[:, None] - fraction, row - column))
    change = Q.T @ (dM @ Vt.T)
    weighted = change * column
    inner = divide(slope, row + column) * (weighted + weighted.T)
    own = xp.where(is_signal, dvalues, 0) - fraction * xp.diag(change)
    inner = xp.where(xp.eye(len(M), dtype=bool), own, inner)
    return (Q * values) @ Vt, ((Q * fraction) @ Q.T) @ dM + (Q @ inner) @ Vt


# --- Thresholds far below the largest singular value ----------------------------------------------

# A Gram matrix resolves a threshold whose square is this many times its rounding error.
_MARGIN = 1000


def accurate_threshold(M: Array, t: Array, Q: Array | None) -> tuple[Array, Array]:
    """Shrink the singular values by ``t``, in the basis ``Q`` if given. Also give the basis.

    This stays accurate at a threshold far below the largest singular value. Robust PCA needs that:
    it must tell noise from signal a thousand times as strong, in float32. In a basis of nearly
    singular vectors, the rows' Gram matrix is nearly diagonal and each entry is accurate on its own
    scale. A function of it then follows from its diagonal and, to first order, from divided
    differences. So an older basis serves too, and costs products alone.
    """
    Q = _singular_vectors(*stop_gradient((M, t))) if Q is None else Q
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
        placeholders = ~weak * (xp.trace(G) + t**2) * xp.linspace(2, 3, len(G), dtype=sigma.dtype)
        squares, R = eigh(G + xp.diag(placeholders))
        Q = Q @ xp.where(weak[:, None] & weak, R, xp.eye(len(G), dtype=G.dtype))
        return xp.where(weak, xp.sqrt(xp.abs(squares)), sigma), Q, xp.max(sigma * weak)

    sigma, Q = gram_eigh(wide(M))
    return while_loop(unresolved, refine, (sigma, Q, sigma[-1]))[1]


def _threshold_near(M: Array, t: Array, Q: Array) -> Array:
    """Shrink the singular values by ``t``, with an error of second order in that of ``Q``."""
    rows = Q.conj().T @ wide(M)
    G = gram(rows)
    sigma = root(xp.diag(G).real)
    clipped = xp.maximum(sigma, t)
    a, b = clipped[:, None], clipped
    # The divided differences of t / max(sigma, t) in sigma^2, in a form that does not cancel.
    share = xp.where((a > t) & (b > t), 1, divide(a - b, sigma[:, None] - sigma))
    slopes = -t * share * divide(1, a * b * (sigma[:, None] + sigma))
    fraction = xp.where(xp.eye(len(G), dtype=bool), divide(t, b), slopes * G)
    removed = (Q @ fraction) @ rows
    return M - (removed if len(M) <= M.shape[1] else removed.T)
