"""Fill the gaps of data that is its own dictionary.

The samples are modelled as ``x = B w + noise``, with standard normal ``w`` (probabilistic PCA).
Each sweep sets the gaps to their conditional means, then fits ``B`` to the covariance of the
filled samples. The noise falls only gradually, so that the strong directions settle before the
gaps can imitate weak ones.

The number of sweeps is fixed, so the result is a smooth function of the observed entries.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxlrr._backend.tracing import jit, precise, varying_alike
from jaxlrr._backend.types import Data, Scalar
from jaxlrr._linalg.basics import divide, eps, finite, norm, peak, pseudorandom, split
from jaxlrr._linalg.decompositions import cholesky, conjugate_gradients, eigh, lower_inverse, qr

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
    # Zero rows and columns, such as padding, take no part.
    seen = (~unknown[:, chosen] & known.any(0) & known.any(1)[:, None]).astype(X.dtype)
    # Neither the unit of a feature nor the length of a sample should matter.
    known = known / unit
    units = _root_mean_square(known, seen, 1)[:, None]
    known = divide(known, units)
    model = _fitted(divide(known, _root_mean_square(known, seen, 0)), seen)
    W = _regress(model, divide(finite(X) / unit, units), (~missing).astype(X.dtype))
    return jnp.where(missing, (model.B @ W) * units * unit, X)


def _root_mean_square(X: Data, seen: Data, axis: int) -> Array:
    return divide(norm(X, axis), jnp.sqrt(seen.sum(axis)))


def _fitted(X: Data, seen: Data) -> _Gaussian:
    features, samples = seen.any(1), seen.any(0)
    d, n = (jnp.maximum(x.sum(dtype=X.dtype), 1) for x in (features, samples))
    r = min(*X.shape, _DIRECTIONS)
    used, identity = jnp.arange(r) < jnp.minimum(d, n), jnp.eye(r, dtype=X.dtype)

    # Reverse mode recomputes each sweep, but for its bases: rounding could give other ones.
    @partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("basis"))
    def sweep(state: tuple, floor: Scalar) -> tuple[tuple, None]:
        (B, noise), Q = state
        filled = jnp.where(seen > 0, X, B @ _regress(_Gaussian(B, noise), X, seen)) / jnp.sqrt(n)
        # One power step keeps Q on the strongest directions.
        Q = _orthonormal(filled @ (filled.T @ Q) + noise * Q, used)
        Q = Q @ checkpoint_name(_axes(Q.T @ filled, used), "basis")
        inside = Q.T @ filled
        outside = jnp.sum((filled - Q @ inside) ** 2) / d
        # Noise as strong as the weakest directions keeps the gaps from cancelling those.
        whitener = lower_inverse(cholesky(inside @ inside.T + noise * identity))
        precision = jnp.sum(whitener**2, 0) @ used
        noise = floor + outside + 0.5 * d / (precision + (d - used.sum()) / noise)
        L = cholesky(inside @ inside.T + noise / 8 * identity)
        return (_Gaussian(Q @ L, noise), Q), None

    Q = _orthonormal(
        pseudorandom(jnp.cumsum(features), r).astype(X.dtype) * features[:, None], used
    )
    start = _Gaussian(jnp.zeros_like(Q), jnp.ones_like(d)), Q
    floors = jnp.geomspace(*_FLOORS, _SWEEPS, dtype=X.dtype)
    return lax.scan(sweep, varying_alike(start), floors)[0][0]


def _orthonormal(M: Array, used: Array) -> Array:
    """A basis of the ``used`` columns. Rows of their own keep the others out of the way.

    Only the span matters. A derivative within it would grow until its rounding swamped the rest.
    """
    held = lax.stop_gradient(finite(M))
    Q, R = qr(jnp.vstack([held * used, jnp.diag(~used).astype(M.dtype)]))
    Q, R = checkpoint_name(Q, "basis"), checkpoint_name(R, "basis")
    Q, can_turn = Q[: len(M)] * used, held.any(1).sum() > used.sum()
    turn = split(Q, (M - held) * used * can_turn)[1]
    return Q + turn @ finite(lower_inverse(R.T).T)


def _axes(rows: Array, used: Array) -> Array:
    """A rotation that leaves the model alone, but makes its regressions nearly diagonal."""
    G = finite(lax.stop_gradient(rows @ rows.T))
    return eigh(G - jnp.diag(~used) * (1 + jnp.trace(G)))[1][:, ::-1]


def _regress(model: _Gaussian, X: Data, seen: Data) -> Array:
    """The mean of each column's ``w``, given its ``seen`` entries."""
    B, noise = model

    @precise
    def normal(W: Array) -> Array:
        return B.T @ (seen * (B @ W)) + noise * W

    diagonal = lax.stop_gradient((B * B).T @ seen + noise)

    def solve(normal: Callable[[Array], Array], b: Array) -> Array:
        """All columns at once, by products, with no factorisation for each sample."""
        unit, of_columns = peak(b), lambda a, b: jnp.sum(a * b, 0)
        return unit * conjugate_gradients(
            lambda rest: rest / diagonal, of_columns, eps(b) ** 0.8, normal, b / unit
        )

    return lax.custom_linear_solve(normal, B.T @ X, solve, symmetric=True)
