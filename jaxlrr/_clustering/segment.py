"""The steps from one solution to its labels, shared by `cluster` and by its search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._clustering.cut import normalised_cut, renumbered
from jaxlrr._clustering.eigenvectors import Spectrum, embedded_spectrum
from jaxlrr._clustering.embedding import Factors, embedding
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._math.linalg import lengths, peak
from jaxlrr._math.tracing import compiled
from jaxlrr._solution import Status


class Settings(NamedTuple):
    """The static choices of the spectral step."""

    power: float
    embedding: str
    max_dense: int
    width: int
    drop_outliers: bool


def canonical_order(X: Array) -> Array:
    """An order of the samples that depends on their values alone, and not on their units.

    Random draws index into it, so the answer cannot depend on the order of the input.
    """
    # A direction that data is unlikely to be orthogonal to.
    return jnp.argsort(jnp.sin(jnp.arange(1, len(X) + 1, dtype=X.dtype)) @ (X / peak(X)))


def spectrum_of(Z: Factors, kept: Array, order: Array, key: Array, settings: Settings) -> Spectrum:
    """The spectrum of the affinity among the ``kept`` samples, taken in ``order``."""
    rows = (embedding(Z) * kept[:, None])[order]
    return embedded_spectrum(rows, settings.power, settings.width, key, settings.max_dense)


@compiled
def segment(
    X: Array,
    Z: Factors,
    E: Array,
    status: Array,
    flagged: Array,
    threshold: Array | None,
    k: Array,
    key: Array,
    *,
    settings: Settings,
) -> tuple[Array, Array, Array, Array]:
    """The labels, the outlier scores, their threshold (found if ``None``) and the status."""
    scores = lengths(E)
    X, Z, errors = jax.lax.stop_gradient((X, Z, scores))
    sizes = lengths(X)
    threshold = automatic_threshold(errors, sizes) if threshold is None else threshold
    flagged |= errors > threshold

    order = canonical_order(X)
    spectrum = spectrum_of(Z, (sizes > 0) & ~flagged, order, key, settings)
    labels = (
        jnp.zeros(len(order), jnp.int32)
        .at[order]
        .set(normalised_cut(spectrum, k, key, settings.embedding))
    )
    status = jnp.where(jnp.any(Z.W) | ~jnp.any(X), status, int(Status.ZERO_REPRESENTATION))
    status = jnp.where(threshold >= 0, status, int(Status.INVALID_INPUT))
    usable = jnp.isin(status, jnp.array([Status.CONVERGED, Status.MAX_ITER, Status.IMPRECISE]))
    labels = renumbered(jnp.where(usable & ~flagged, labels, -1), settings.width)
    return labels, scores, threshold, status
