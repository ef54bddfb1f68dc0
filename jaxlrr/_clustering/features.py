"""What stands for a sample in LRR: itself, its offset from the centre, or its kernel features."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import divide, eps, finite, lengths
from jaxlrr._linalg.decompositions import cholesky, lower_inverse
from jaxlrr._tracing import constant, is_traced
from jaxlrr._types import Data, PerSample, Scalar

FEATURES = "linear", "centred", "gaussian"

# The kernel is taken to this many samples, so that its cost is linear in n.
_LANDMARKS = 256
# Added to the diagonal of the landmarks' kernel, which is singular but for rounding.
_JITTER = 1e-3
# Each step towards the centre cuts the pull of a far sample by a factor of about n.
_STEPS = 6


class Kernel(NamedTuple):
    """``exp(-||scale (x - y)||^2)`` to landmarks: the Nystrom method."""

    scale: Array
    landmarks: Array  # Centred and scaled.
    inverse_root: Array  # Of the landmarks' own kernel.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Features:
    """All that takes a sample, old or new, to its features of the kind ``kinds[index]``."""

    weights: Array  # Of the samples in the centre. They sum to 1.
    centre: Array
    kernel: Kernel | None
    index: Scalar
    kinds: tuple[str, ...] = dataclasses.field(metadata={"static": True})


def fitted(
    X: Data, present: PerSample, drawn: Array, index: Scalar, kinds: tuple[str, ...]
) -> Features | None:
    """The features ``kinds[index]``, or ``None`` for linear ones. Landmarks come from ``drawn``."""
    if not is_traced(index):  # Then the other kinds need cost nothing.
        index, kinds = 0 * index, (kinds[index],)
    if kinds == ("linear",):
        return None
    weights, centre = _robust_mean(X, present)
    kernel = _kernel(X, centre, present, drawn) if "gaussian" in kinds else None
    return Features(weights, centre, kernel, index, kinds)


def is_kind(features: Features | None, kind: str) -> Scalar:
    """Whether the features are of this kind."""
    if features is None:
        return constant(kind == "linear", bool)
    return features.index == (features.kinds.index(kind) if kind in features.kinds else -1)


def features_of(X: Data, present: PerSample, features: Features | None) -> Array:
    """The features of each sample, at a height that suits all the kinds that they may be."""
    return X if features is None else _mapped(X, present, features)


def whole_errors(errors: PerSample, sizes: PerSample, is_gaussian: Scalar) -> PerSample:
    """In the kernel's space a sample has length 1, and what its features lack of it is error."""
    beyond = jnp.sqrt(jnp.maximum(1 - jnp.where(is_gaussian, sizes, 0) ** 2, eps(sizes)))
    return jnp.where(is_gaussian, jnp.hypot(errors, beyond), errors)


def with_height(M: Array, height: int) -> Array:
    """Add zero rows, or drop them."""
    return jnp.pad(M[:height], ((0, max(height - len(M), 0)), (0, 0)))


@jit_unoptimised
def _mapped(X: Data, present: PerSample, features: Features) -> Array:
    X = with_height(X, len(features.centre))  # They may have been fitted to padded data.
    centred = (X - features.centre[:, None]) * present
    options = {"linear": X, "centred": centred}
    if features.kernel is not None:
        scale, landmarks, inverse_root = features.kernel
        options["gaussian"] = inverse_root @ _gaussian(landmarks, scale * centred) * present
    height = max(len(options[kind]) for kind in features.kinds)
    return lax.select_n(features.index, *(with_height(options[x], height) for x in features.kinds))


@jit_unoptimised
def _robust_mean(X: Data, present: PerSample) -> tuple[PerSample, Array]:
    """Huber's mean, which does not follow an outlier: far samples weigh as 1 / distance."""

    def reweigh(_: int, weights: PerSample) -> PerSample:
        distances = lengths(X - (X @ weights)[:, None])
        average = distances @ weights
        weights = present * jnp.where(distances > average, divide(average, distances), 1)
        return divide(weights, weights.sum())

    alike = divide(present, present.sum(dtype=X.dtype))
    weights = lax.fori_loop(0, _STEPS, reweigh, alike + jnp.zeros_like(X[0]))
    return weights, X @ weights


@jit_unoptimised
def _kernel(X: Data, centre: Array, present: PerSample, drawn: Array) -> Kernel:
    """The features are standardised, and the width is the samples' mean squared distance."""
    centred, count = (X - centre[:, None]) * present, present.sum(dtype=X.dtype)
    deviations = lengths(centred.T) / jnp.sqrt(count)
    varies = deviations > 64 * eps(X) * jnp.abs(centre)  # Or else it is constant but for rounding.
    scale = divide(varies, deviations * jnp.sqrt(2 * varies.sum(dtype=X.dtype)))[:, None]

    index, available = jnp.arange(min(_LANDMARKS, len(drawn))), present[drawn].sum()
    spread = drawn[index * jnp.maximum(available, len(index)) // len(index)]
    landmarks, used = finite(scale * centred[:, spread]), present[spread]
    identity = jnp.eye(len(index), dtype=X.dtype)
    K = _gaussian(landmarks, landmarks) * used * used[:, None] + _JITTER * identity
    return Kernel(scale, landmarks, lower_inverse(cholesky(K)) * used)


def _gaussian(A: Array, B: Array) -> Array:
    squares = jnp.sum(A * A, 0)[:, None] - 2 * A.T @ B + jnp.sum(B * B, 0)
    return jnp.exp(-jnp.maximum(squares, 0))
