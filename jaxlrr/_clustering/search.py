"""Choose ``lam`` and ``k`` without labels, from a path over the useful range of ``lam``."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering import subspaces
from jaxlrr._clustering.cut import normalised_cut
from jaxlrr._clustering.eigenvectors import MAX_DENSE, Spectrum
from jaxlrr._clustering.embedding import Factors
from jaxlrr._clustering.kmeans import spread
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.segment import Settings, canonical_order, spectrum_of
from jaxlrr._engine.task import Reduction, reduce
from jaxlrr._math.linalg import divide, finite, lengths
from jaxlrr._math.tracing import compiled
from jaxlrr._problems.closed_forms import useful_range
from jaxlrr._problems.frame import Request, fit
from jaxlrr._solution import Solution

_CANDIDATES = 16
# The candidates' places in the range of log(lam). Below them Z has too low a rank to cluster.
_FIRST, _LAST = 0.25, 0.9
# Laplacian eigenvalues well below this are all as good as zero.
_NEGLIGIBLE = 0.02
# The weight of disagreement with the neighbouring candidates: enough to settle near ties.
_STABILITY = 0.1


class Candidates(NamedTuple):
    """The table of a search for ``lam``.

    Attributes:
        lams: The values tried, rising.
        scores: How ambiguous and unstable the clusters are at each: 0 is clear-cut, and 0.5 a
            toss-up. The least wins. A failed solve scores infinity.
    """

    lams: Array
    scores: Array


class Survey(NamedTuple):
    """A sample of the data in canonical order, and its spectrum at each candidate ``lam``."""

    X: Array
    lams: Array  # As they apply to the whole data.
    usable: Array
    ranks: Array  # ||Z||_*, a soft rank.
    inliers: Array  # Only these are scored: an outlier fits no cluster at any lam.
    spectra: Spectrum


@compiled
def survey(
    request: Request, data: Reduction, flagged: Array, key: Array, *, settings: Settings
) -> Survey:
    """Solve along the grid, on a sample if the data is large."""
    request, data = lax.stop_gradient((request, data))
    chosen = canonical_order(request.X)[spread(key, len(flagged), MAX_DENSE)]
    X, kept, share = request.X[:, chosen], ~flagged[chosen], len(chosen) / len(flagged)
    svd = data.svd._replace(Vt=data.svd.Vt[:, chosen])
    data = data._replace(X=data.X[:, chosen], svd=svd) if share == 1 else reduce(X)
    low, high = (jnp.log(end) for end in useful_range(data, request.error))
    places = jnp.linspace(_FIRST, _LAST, _CANDIDATES, dtype=X.dtype)
    # The range is one point for orthogonal samples of equal length, and empty for zero data.
    lams = jnp.exp(finite(low + places * jnp.maximum(high - low, jnp.log(4.0))))
    noise = None if request.noise is None else request.noise * share**0.5
    path = fit(dataclasses.replace(request, X=X, low=None, lam=lams, noise=noise, init=None), data)
    sizes, order = lengths(X), jnp.arange(X.shape[1])

    def study(sol: Solution) -> tuple[Array, Array, Spectrum]:
        errors = lengths(sol.E)
        inliers = kept & (sizes > 0) & (errors <= automatic_threshold(errors, sizes))
        rank = jnp.sum((sol.AV.T @ sol.dual) * sol.W)
        clustered = inliers if settings.drop_outliers else kept & (sizes > 0)
        spectrum = spectrum_of(Factors(sol.V, sol.W), clustered, order, key, settings)
        return finite(rank), inliers, spectrum

    usable = jnp.isfinite(path.objective) & jnp.any(path.W, (1, 2))
    # The error term grows with the number of samples, and the nuclear norm does not.
    return Survey(X, lams * share, usable, *lax.map(study, path))


@compiled
def vote_on_k(survey: Survey, max_k: int) -> Array:
    """The ``k`` after which the Laplacian's eigenvalues jump most, summed over the candidates.

    Gaps shrink as ``k`` grows, which the weight ``sqrt(k)`` offsets. A ``Z`` of rank below ``2 k``
    has no vote, because the kernel's own harmonics make its gaps.
    """
    values, _, degrees = survey.spectra
    ks = jnp.arange(1, values.shape[1], dtype=jnp.int32)
    jumps = jnp.diff(jnp.log(1 - jnp.maximum(values, 0) + _NEGLIGIBLE), axis=1)
    ranks = jnp.where(survey.usable, survey.ranks, -1)[:, None]
    able = (ranks > jnp.minimum(2 * ks, ranks.max()) - 0.5) & survey.usable[:, None]
    able &= 2 * ks <= jnp.sum(degrees > 0, 1, keepdims=True)
    votes = jnp.sum(jumps * able, 0) * jnp.sqrt(ks.astype(values.dtype))
    # The jump after the first eigenvalue is large for any data, so it wins only by default.
    votes = jnp.where((ks > 1) & (ks <= max_k) & (votes > 1e-3), votes, 0)
    return ks[jnp.argmax(votes)] if len(ks) else jnp.int32(1)


@compiled
def choose_lam(
    survey: Survey, k: Array, subspace_dim: int | None, key: Array, *, settings: Settings
) -> tuple[Array, Candidates]:
    """The candidate whose clusters are least ambiguous and most stable, and the table of all."""
    frame = subspaces.frame(survey.X, None if subspace_dim is None else k * subspace_dim)
    samples = frame.coordinates(survey.X)

    def judge(candidate: tuple[Spectrum, Array]) -> tuple[Array, Array]:
        spectrum, inliers = candidate
        spectrum = spectrum._replace(vectors=spectrum.vectors[:, : settings.width])
        labels = jnp.where(inliers, normalised_cut(spectrum, k, key, settings.embedding), -1)
        table = subspaces.distances(samples, labels, frame.ridge, k, settings.width)
        return subspaces.ambiguity(table, labels, k), labels

    ambiguity, labels = lax.map(judge, (survey.spectra, survey.inliers))
    changes = jnp.pad(
        _changes(jax.nn.one_hot(labels, settings.width, dtype=samples.dtype)), 1, "edge"
    )
    scores = ambiguity * (1 + _STABILITY * (changes[:-1] + changes[1:]) / 2)
    scores = jnp.where(survey.usable, scores, jnp.inf)
    # Equal clusterings tie. The middle of such a plateau is the safest lam.
    ties = jnp.cumsum(scores <= scores.min() * (1 + 1e-5))
    return survey.lams[jnp.argmax(2 * ties > ties[-1])], Candidates(survey.lams, scores)


def _changes(members: Array) -> Array:
    """The fraction of samples that leave the bulk of their cluster between neighbouring lam."""
    tables = members[:-1].mT @ members[1:]
    stay = jnp.minimum(tables.max(1).sum(1), tables.max(2).sum(1))
    return 1 - divide(stay, tables.sum((1, 2)))
