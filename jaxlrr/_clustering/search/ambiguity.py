"""How well some clusters stand apart as subspaces.

A cluster with covariance ``C`` puts a unit sample ``x`` at the distance
``sqrt(x^T (C + ridge I)^-1 x)``. That is small within the cluster's subspace and large outside it,
with no dimension to choose. A sample's ambiguity is ``own / (own + nearest other)``, of its
distances to the clusters: 0 if it lies in its own subspace alone, and 0.5 if it fits two alike.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlrr._backend.engine import xp
from jaxlrr._clustering.search.sketch import Sketch
from jaxlrr._linalg.basics import callers_eps, divide, finite, norm
from jaxlrr._linalg.decompositions import cholesky, gram, lower_inverse

#: Clusters that are less ambiguous than this are separate subspaces. It is halfway to chance.
SEPARATE = 0.25
# A flag costs this many times 0.5 - a, for a sample of ambiguity a, and saves about a - 0.25. So it
# pays only above a = 0.45.
_COST_OF_A_FLAG = 4
# Principal directions past these cost time, and hold mostly noise.
_PRINCIPAL = 96


class Ambiguity(NamedTuple):
    """Three summaries of the samples' ambiguities."""

    of_clusters: float  # The mean in each cluster, and then over the clusters.
    of_samples: float  # The mean over the samples.
    worst: float  # The mean in the most ambiguous cluster.


def has_little_noise(sketch: Sketch) -> bool:
    """Whether the variance falls tenfold from some principal direction to the next.

    The first is left out, as it is often the mean, and so are the last, which are often constant
    features.
    """
    variances = sketch.svd.s[1 : 3 * min(sketch.room, _PRINCIPAL) // 4 + 1] ** 2
    return bool(np.any(variances[:-1] > 10 * variances[1:]))


class Judge:
    """Measures the ambiguity of clusters, in the principal directions of a normalised sketch."""

    def __init__(self, sketch: Sketch, signal: int | None = None) -> None:
        """``signal`` is the number of directions that the subspaces fill, if that is known."""
        s, Vt = sketch.svd.s[:_PRINCIPAL], sketch.svd.Vt[:_PRINCIPAL]
        self._present, room = sketch.X.any(0), min(sketch.room, _PRINCIPAL)
        variances = divide(s**2, self._present.sum())
        # The ridge is the variance of the first direction past the signal. Unless the caller knows
        # better, the signal fills a quarter of the directions. But if that variance is 30 times the
        # weak ones, the signal goes on further.
        guess = min(variances[room // 4], 30 * variances[3 * room // 4])
        ridge = variances[min(signal, room - 1)] if signal else guess

        # In these coordinates a covariance is of order 1, so rounding does not lose the ridge.
        scale = divide(1, xp.sqrt(variances + ridge))
        self._samples = (s * scale)[:, None] * Vt
        self._ridges = np.where(s > 0, np.maximum(ridge * scale**2, 64 * callers_eps(s)), 1)
        self._known: dict[bytes, Any] = {}  # Many candidates find the same clusters.

    def ambiguity(self, labels: Any, inliers: Any, k: int) -> Ambiguity:
        """The ambiguity of ``k`` clusters.

        Each sample that is not among the ``inliers`` adds to ``of_clusters``, as far as it does
        belong to one cluster, so that a candidate cannot win by discarding the hard samples.
        """
        members = inliers & (labels == np.arange(k)[:, None])
        table = np.array([self._distances(cluster) for cluster in members])
        own, other = np.where(members, table, 0).sum(0), np.where(members, np.inf, table).min(0)
        totals = members @ np.where(np.isinf(other), 1, divide(own, own + other))
        sizes = members.sum(1)

        second = np.where(table > other, table, np.inf).min(0)
        false_alarms: Any = 0.5 - finite(other / (other + second))[self._present & ~inliers]
        cost_of_flags = _COST_OF_A_FLAG * false_alarms.sum() / (self._present.sum() or 1)
        # Each cluster starts with one misplaced sample, so that splitting off a handful cannot win.
        return Ambiguity(
            of_clusters=np.mean((totals + 1) / (sizes + 1)) + cost_of_flags,
            of_samples=totals.sum() / (sizes.sum() or 1),
            worst=np.max((totals + 0.5) / (sizes + 1)),
        )

    def _distances(self, members: Any) -> Any:
        """From one cluster to each sample. A member is left out of it, or it could fit anything."""
        count, rounding = members.sum(), callers_eps(self._samples)
        if count == 0:
            return np.full(len(members), np.inf)
        if (key := members.tobytes()) not in self._known:
            scatter = gram(self._samples[:, members])
            # Rounding follows the cluster's own variances, which can be far above the average.
            diagonal = count * self._ridges + 64 * rounding * np.diag(scatter)
            whitened = lower_inverse(cholesky(scatter + np.diag(diagonal))) @ self._samples
            leverage = norm(whitened, 0) ** 2
            left_out = leverage / np.maximum(1 - leverage * members, rounding)
            self._known[key] = np.sqrt(count * left_out)
        return self._known[key]
