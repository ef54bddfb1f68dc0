"""Error terms with their duals in NumPy, by which the soak checks a certificate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.linalg import norm

import jaxlrr

Function = Callable[[np.ndarray], Any]


class Error(NamedTuple):
    """``g``, the factors that bring ``Y`` into the domain of ``g*``, and that conjugate."""

    name: str
    value: Function
    excess: Function = lambda Y: 1
    conjugate: Function = lambda Y: 0
    penalty: jaxlrr.Penalty | None = None


NORMS = {
    "l21": Error("l21", lambda E: norm(E, axis=0).sum(), lambda Y: norm(Y, axis=0).clip(1)),
    "l1": Error("l1", lambda E: np.abs(E).sum(), lambda Y: np.abs(Y).max(0).clip(1)),
    "frobenius": Error("frobenius", lambda E: np.sum(E**2), conjugate=lambda Y: np.sum(Y**2) / 4),
}


def huber(delta: float) -> Error:
    return Error(
        "huber",
        lambda E: np.where(np.abs(E) < delta, E**2 / 2, delta * (np.abs(E) - delta / 2)).sum(),
        lambda Y: (np.abs(Y).max(0) / delta).clip(1),
        lambda Y: np.sum(Y**2) / 2,
        jaxlrr.penalties.huber(delta),
    )


def groups(first: int, second: int, weight: float) -> Error:
    return Error(
        "groups",
        lambda E: np.sum(norm(E[:first], axis=0) + weight * norm(E[first:], axis=0)),
        lambda Y: np.maximum(norm(Y[:first], axis=0), norm(Y[first:], axis=0) / weight).clip(1),
        penalty=jaxlrr.penalties.groups([first, second], [1.0, weight]),
    )


def pinball(q: float) -> Error:
    """The loss of quantile regression, which is not symmetric."""

    def value(E: Any, q: Any) -> Any:
        return ((q - 0.5) * E + abs(E) / 2).sum()

    def prox(M: jax.Array, t: jax.Array, q: jax.Array) -> jax.Array:
        return M - jnp.clip(M, t * (q - 1), t * q)

    return Error(
        "pinball",
        lambda E: value(E, q),
        lambda Y: np.maximum(Y / q, Y / (q - 1)).max(0).clip(1),
        penalty=jaxlrr.Penalty(value, prox, (q,)),
    )


def elastic(weight: float) -> Error:
    """The elastic net, which has a kink and grows as a square."""

    def value(E: Any, weight: Any) -> Any:
        return (abs(E) + weight * E**2).sum()

    def prox(M: jax.Array, t: jax.Array, weight: jax.Array) -> jax.Array:
        return (M - jnp.clip(M, -t, t)) / (1 + 2 * t * weight)

    return Error(
        "elastic",
        lambda E: value(E, weight),
        conjugate=lambda Y: np.sum((np.abs(Y) - 1).clip(0) ** 2) / (4 * weight),
        penalty=jaxlrr.Penalty(value, prox, (weight,)),
    )


ERRORS = "huber", "groups", "pinball", "elastic"


def drawn(name: str, rng: np.random.Generator, X: np.ndarray) -> tuple[Error, str, float]:
    """An error that suits ``X``, the norm that it resembles, and the factor between their lams."""
    size = np.abs(X).mean() * 10 ** rng.uniform(-3, 0)
    if name == "huber":
        return huber(size), "l1", 1 / size
    if name == "groups":
        return groups(5, len(X) - 5, rng.uniform(0.5, 2)), "l21", 1
    if name == "pinball":
        return pinball(rng.uniform(0.1, 0.9)), "l1", 2
    return elastic(1e-3 / size), "l1", 1


def gaussian_features(X: np.ndarray) -> np.ndarray:
    """`jaxlrr.kernel_features` of a Gaussian kernel, as wide as the mean squared distance."""
    distances = np.sum((X[:, None] - X[..., None]) ** 2, 0)
    with jax.enable_x64(True):
        return np.asarray(jaxlrr.kernel_features(np.exp(-distances / distances.mean())))


def affine_multiplier(G: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """The row that, added to each row of ``G``, best makes it a subgradient at ``Z``."""
    U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    U, Vt = U[:, s > 1e-4 * s[0]], Vt[s > 1e-4 * s[0]]
    sums = U.sum(0)
    return sums @ (Vt - U.T @ G) / (sums @ sums)
