"""k-means with greedy k-means++ seeding and restarts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps
from jaxlrr._tracing import varying_alike, while_loop

# Restarts, and several draws for each seed, guard against a poor local minimum.
_RESTARTS, _SEED_TRIALS = 10, 6
# Rounding can make Lloyd's steps cycle.
_MAX_STEPS = 100
# Past this many points the centres are fitted to a sample.
_SAMPLE = 8192


def kmeans(points: Array, k: Array | int, key: Array) -> Array:
    """Label the rows of ``points`` with ``k`` clusters, at most as many as it has columns.

    Zero rows carry no weight, so padding changes neither the centres nor the random draws.
    """
    keys = jax.random.split(key, _RESTARTS + 1)
    sample = points[spread(keys[0], len(points), _SAMPLE)]
    weights = jnp.any(sample != 0, 1).astype(points.dtype)

    def run(key: Array) -> tuple[Array, Array]:
        centres = lloyd(sample, weights, _seed(sample, weights, k, key), k)
        return centres, weights @ _distances(sample, centres, k).min(1)

    centres, costs = jax.vmap(run)(keys[1:])
    return nearest_centre(points, centres[jnp.argmin(costs)], k)


def spread(key: Array, n: int, size: int) -> Array:
    """Up to ``size`` distinct indices below ``n``: a random one from each of equal stretches."""
    if n <= size:
        return jnp.arange(n)
    edges = (np.arange(size + 1) * n // size).astype(np.int32)
    return jax.random.randint(key, (size,), edges[:-1], edges[1:], jnp.int32)


def _distances(points: Array, centres: Array, k: Array | int) -> Array:
    """Squared distances to the first ``k`` centres, and infinity to the rest."""
    lengths = jnp.sum(points**2, 1, keepdims=True)
    squares = lengths - 2 * points @ centres.T + jnp.sum(centres**2, 1)
    # Rounding must not tell equal points apart.
    squares = jnp.where(squares < 16 * eps(points) * lengths, 0, squares)
    return jnp.where(jnp.arange(len(centres)) < k, squares, jnp.inf)


def nearest_centre(points: Array, centres: Array, k: Array | int) -> Array:
    """The nearest of the first ``k`` centres to each point."""
    return jnp.argmin(_distances(points, centres, k), 1).astype(jnp.int32)


def _seed(points: Array, weights: Array, k: Array | int, key: Array) -> Array:
    """Draw a few points by squared distance for each centre, and keep the one that helps most."""
    width = points.shape[1]
    draws = jax.random.uniform(key, (width, _SEED_TRIALS), jnp.float32)

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centres, nearest = state
        totals = jnp.cumsum(weights * jnp.where(i == 0, 1, nearest))
        trials = points[jnp.argmax(totals[:, None] > draws[i] * totals[-1], 0)]
        options = jnp.minimum(nearest[:, None], _distances(points, trials, _SEED_TRIALS))
        best = jnp.where(i == 0, 0, jnp.argmin(weights @ options))
        return centres.at[i].set(trials[best]), options[:, best]

    start = jnp.zeros((width, width), points.dtype), jnp.full_like(weights, jnp.inf)
    return lax.fori_loop(jnp.zeros_like(k), k, add, varying_alike(start))[0]


def lloyd(points: Array, weights: Array, centres: Array, k: Array | int) -> Array:
    """Move the first ``k`` centres to the means of their points, until they rest."""

    def move(state: tuple) -> tuple:
        centres, _, count = state
        labels = nearest_centre(points, centres, k)
        members = (labels == jnp.arange(len(centres))[:, None]) * weights
        sizes = members.sum(1, keepdims=True)
        moved = jnp.where(sizes > 0, divide(members @ points, sizes), centres)
        return moved, jnp.any(moved != centres), count + 1

    start = centres, jnp.array(True), 0
    return while_loop(lambda state: state[1] & (state[2] < _MAX_STEPS), move, start)[0]
