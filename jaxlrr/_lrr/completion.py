"""Fill the gaps of data that is its own dictionary.

The samples are modelled as ``x = B w + noise``, with standard normal ``w`` (probabilistic PCA).
Each sweep sets the gaps to their conditional means, then fits ``B`` to the covariance of the
filled samples. The noise falls only gradually, so that the strong directions settle before the
gaps can imitate weak ones.

The number of sweeps is fixed, so the result is a smooth function of the observed entries.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxlrr._backend.derivatives import linear_solve, recomputed, saved, stop_gradient
from jaxlrr._backend.engine import scan, varying_alike, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import precise
from jaxlrr._backend.types import Data, Scalar
from jaxlrr._linalg.basics import divide, eps, finite, norm, peak, pseudorandom, split
from jaxlrr._linalg.decompositions import (
    cholesky,
    conjugate_gradients,
    eigh,
    gram,
    lower_inverse,
    qr,
)

# Directions past these would cost time, and fit mostly the gaps.
_DIRECTIONS = 64
# With fewer, the noise would fall too fast for the strong directions to settle.
_SWEEPS = 48
# The least variance of the noise, at the first sweep and the last, for entries of variance 1.
_FLOORS = 0.3, 1e-7
# The model is fitted to at most this many samples.
_FITTED = 4096


class _Gaussian(NamedTuple):
    B: Array
    noise: Scalar


@jit
def complete(X: Data, missing: Data) -> Data:
    """``X`` with its ``missing`` entries, which are zero, filled from its other ones."""
    return complete_from(X, missing, X, missing)


def complete_from(X: Data, missing: Data, known: Data, unknown: Data) -> Data:
    """Likewise, by a model of the samples ``known``, which lack the entries ``unknown``."""
    chosen = slice(None, None, -(-known.shape[1] // _FITTED))
    known, unit = finite(known[:, chosen]), peak(finite(known))
    seen = (~unknown[:, chosen]).astype(X.dtype)
    # Neither the unit of a feature nor the length of a sample should matter.
    known = known / unit
    units = _root_mean_square(known, seen, 1)[:, None]
    known = divide(known, units)
    model = _fitted(divide(known, _root_mean_square(known, seen, 0)), seen)
    W = _regress(model, divide(finite(X) / unit, units), (~missing).astype(X.dtype))
    return xp.where(missing, (model.B @ W) * units * unit, X)


def _root_mean_square(X: Data, seen: Data, axis: int) -> Array:
    return divide(norm(X, axis), xp.sqrt(seen.sum(axis)))


def _fitted(X: Data, seen: Data) -> _Gaussian:
    (d, n), r = X.shape, min(*X.shape, _DIRECTIONS)
    identity = xp.eye(r, dtype=X.dtype)

    # Reverse mode recomputes each sweep, but for its bases: rounding could give other ones.
    @recomputed
    def sweep(state: tuple, floor: Scalar) -> tuple[tuple, None]:
        (B, noise), Q = state
        filled = xp.where(seen > 0, X, B @ _regress(_Gaussian(B, noise), X, seen)) / n**0.5
        # One power step keeps Q on the strongest directions.
        Q = _orthonormal(filled @ (filled.T @ Q) + noise * Q)
        # This rotation leaves the model alone, but makes its regressions nearly diagonal.
        Q = Q @ saved(eigh(gram(stop_gradient(Q.T @ filled)))[1][:, ::-1])
        inside = Q.T @ filled
        outside = xp.sum((filled - Q @ inside) ** 2) / d
        # Noise as strong as the weakest directions keeps the gaps from cancelling those.
        precision = xp.sum(lower_inverse(cholesky(gram(inside) + noise * identity)) ** 2)
        noise = floor + outside + 0.5 * d / (precision + (d - r) / noise)
        L = cholesky(gram(inside) + noise / 8 * identity)
        return (_Gaussian(Q @ L, noise), Q), None

    Q = _orthonormal(pseudorandom(xp.arange(1, d + 1), r).astype(X.dtype))
    start = _Gaussian(xp.zeros_like(Q), xp.ones((), X.dtype)), Q
    floors = xp.geomspace(*_FLOORS, _SWEEPS, dtype=X.dtype)
    return scan(sweep, varying_alike((start, X))[0], floors)[0][0]


def _orthonormal(M: Array) -> Array:
    """A basis of the columns.

    Only the span matters. A derivative within it would grow until its rounding swamped the rest.
    """
    held = stop_gradient(finite(M))
    Q, R = map(saved, qr(held))
    return Q if len(M) == len(R) else Q + split(Q, M - held)[1] @ finite(lower_inverse(R.T).T)


def _regress(model: _Gaussian, X: Data, seen: Data) -> Array:
    """The mean of each column's ``w``, given its ``seen`` entries."""
    B, noise = model

    @precise
    def normal(W: Array) -> Array:
        return B.T @ (seen * (B @ W)) + noise * W

    diagonal = stop_gradient((B * B).T @ seen + noise)

    def solve(normal: Callable[[Array], Array], b: Array) -> Array:
        """All columns at once, by products, with no factorisation for each sample."""
        unit, of_columns = peak(b), lambda a, b: xp.sum(a * b, 0)
        return unit * conjugate_gradients(
            lambda rest: rest / diagonal, of_columns, eps(b) ** 0.8, normal, b / unit
        )

    return linear_solve(normal, B.T @ X, solve, symmetric=True)
