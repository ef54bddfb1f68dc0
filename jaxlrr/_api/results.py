"""What `jaxlrr.cluster` returns."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._boundary import COARSE, checks, masks, padded, views
from jaxlrr._boundary.views import Sizes
from jaxlrr._cluster import predictor
from jaxlrr._cluster.bases import basis
from jaxlrr._cluster.pipeline import Outcome
from jaxlrr._cluster.plan import Choice, Plan
from jaxlrr._cluster.selection import Candidates
from jaxlrr._compile import jit
from jaxlrr._fitted.features import FEATURES, LINEAR
from jaxlrr._fitted.views import Joined, in_units_of_views, join_by_direction, scores_by_view
from jaxlrr._models.completion import complete_from
from jaxlrr._models.driver import Arguments
from jaxlrr._records import record, static
from jaxlrr._solution import Solution
from jaxlrr._types import DataLike, Numbers, PerSample, Scalar

_predict, _embed = padded(predictor.predict, COARSE), padded(predictor.embed, COARSE)


@record
class Clustering:
    """The result of `cluster`.

    Attributes:
        labels: The cluster of each sample, in order of first appearance. It is -1 for a flagged
            outlier, and for every sample when ``status`` says that nothing could be clustered.
        k: The number of clusters, given or estimated.
        lam: The weight of the error, given or chosen.
        outlier_scores: The length of each column of ``E``. With ``normalize``, it is the length
            that the error would have if the sample had the median length. But ``outliers="auto"``
            scales it up again for a sample that is far longer than nearly all the others.
        outlier_threshold: The score above which samples were flagged; infinite if there is none.
        status: The solver's `Status`, or ``ZERO_REPRESENTATION`` if ``lam`` was too small.
        solution: The solution at ``lam``, in the caller's units. With ``normalize``, its
            ``objective`` and ``gap`` are those of the rescaled samples, and ``V`` is rescaled too.
            With other ``features`` they are those of the features, as are the outlier scores.
            So it is with views that have ``weights``, whose ``E`` and ``corrected`` are stacked.
        candidates: The table of the search, if ``lam`` was chosen.
        k_scores: If ``k`` was estimated, the evidence for 1, 2, ... clusters, from 0 to 1. The
            greatest wins.
    """

    labels: PerSample
    k: Scalar
    lam: Scalar
    outlier_scores: PerSample
    outlier_threshold: Scalar
    status: Scalar
    solution: Solution
    candidates: Candidates | None
    k_scores: Array | None
    _choice: Choice
    _predictor: Any
    _plan: Plan = static()
    # The caller's other arguments: those that hold arrays, and the plain values.
    _arrays: dict[str, Any]
    _values: tuple[tuple[str, Any], ...] = static()
    # For views: their heights and, if they were joined, the solution for that and the features'
    # idf.
    _sizes: Sizes | None = static()
    _joined: Any
    _idf: Any

    @property
    def view_scores(self) -> Array:
        """A row of outlier scores for each view. Their squares sum to those of the whole."""
        checks.single("this", self.status)
        E = (self._joined or self.solution).E
        return scores_by_view(self.outlier_scores, E, sizes=self._sizes or (len(E),))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with which ``cluster(X, **settings)`` gives these labels, with no search.

        They are Python values, so read them outside ``jit``.
        """
        checks.single("this", self.status)
        choice, plan = Choice(*(x.item() for x in self._choice)), self._plan
        chosen: dict[str, Any] = {"k": int(self.k), "lam": choice.lam}
        chosen |= {"features": FEATURES[choice.kind], "normalize": choice.normalize}
        has_no_graph = plan.neighbours is None and plan.eigenvectors is None
        if self.candidates is not None or choice.kind != LINEAR or not has_no_graph:
            chosen |= {"graph": choice.neighbours or "dense", "eigenvectors": choice.eigenvectors}
        settings = {**chosen, **dict(self._values), **self._arrays}
        if "mask" in settings and self._sizes:
            settings["mask"] = np.split(np.asarray(settings["mask"]), np.cumsum(self._sizes[:-1]))
        if "weights" in settings:
            settings["weights"] = settings["weights"].tolist()
        if "impl" in settings:
            settings["key"] = jax.random.wrap_key_data(settings["key"], impl=settings.pop("impl"))
        return settings

    def predict(self, X: DataLike, *, mask: Numbers | None = None) -> tuple[Array, Array]:
        """Labels and outlier scores for the columns of ``X``, without solving again.

        A new sample is embedded as the fitted ones were, and its edges to those place it in the
        cut. Its score is the error that the fitted model leaves, on the scale of `outlier_scores`;
        above `outlier_threshold`, its label is -1. But if it would have stayed under that as one of
        the fitted samples, it gets that score and a cluster. With a ``mask``, the gaps are first
        filled from the fitted samples, and a sample with no observed entry gets -1.
        """
        options = self._plan.graph_options()
        labels, scores = _predict(*self._new_samples(X, mask), self._predictor, options=options)
        return labels, scores

    def _embed(self, X: DataLike, mask: Numbers | None = None) -> np.ndarray:
        """The unit rows of ``U Sigma^(1/2)`` that the samples would have, as wide as Z's rank."""
        rows = _embed(self._new_samples(X, mask)[0], self._predictor.model)
        return np.array(rows)[:, : self._rank]

    @property
    def _rank(self) -> int:
        """The rank of ``Z``, or 1 if that is 0. Past it, the embedding's columns are zero."""
        return max(np.asarray(self._predictor.model._embedding).any(0).sum(), 1)

    def _new_samples(self, X: DataLike, mask: Numbers | None) -> tuple[Array, Array]:
        """The samples, joined and completed as the fitted ones were, and which are empty."""
        checks.single("this", self.status)
        X, mask, sizes = views.stacked(X, mask)
        if sizes and sizes != self._sizes:
            raise ValueError(f"X must have views of {self._sizes} features, but they have {sizes}")
        if self._joined is not None:
            if not sizes:
                raise ValueError(f"X must be a list of views, of {self._sizes} features")
            fitted = self._arrays["weights"], self._idf, checks.seed(None)
            X = join_by_direction(checks.matrix("X", X), mask, *fitted, sizes=sizes).X
        X, missing = masks.without_gaps(X, mask)
        X = checks.new_samples(X, len(self.solution.E), self.lam.dtype, masks.ADVICE)
        empty = masks.empty_samples(X, missing)
        return X if missing is None else _filled(X, missing, self._joined or self.solution), empty

    def bases(self, dim: int | None = None) -> list[Array]:
        """An orthonormal basis of each cluster's subspace, as a d x dim matrix.

        It holds the leading singular vectors of the cluster's samples, taken at unit length. By
        default each has its own ``dim``, after which the singular values fall by the largest
        factor. The shapes depend on the data, so call it outside ``jit``.
        """
        checks.single("this", self.status)
        X = np.asarray(self.solution.corrected) + np.asarray(self.solution.E)
        labels = np.asarray(self.labels)
        dim = None if dim is None else checks.integer("dim", dim, 1, len(X))
        return [jax.device_put(basis(X[:, labels == i], dim)) for i in range(labels.max() + 1)]


def assemble(
    outcome: Outcome,
    arguments: Arguments,
    plan: Plan,
    given: dict[str, Any],
    sizes: Sizes | None,
    joined: Joined | None,
) -> Clustering:
    """The result, which keeps the caller's other arguments, ``given``, for its `settings`."""
    given = {name: x for name, x in given.items() if x is not None and name != "init"}
    if "key" in given:  # Keep its parts, since JAX 0.8 pickles no typed key.
        key = checks.random_key(given["key"])
        if isinstance(impl := jax.random.key_impl(key), str):  # A custom one has no name.
            given |= {"key": jax.random.key_data(key), "impl": impl}
    values = {name: x for name, x in given.items() if isinstance(x, str | int | float)}
    arrays = {name: x for name, x in given.items() if name not in values}
    if arguments.A is not None:
        arrays["dictionary"] = arguments.A
    if arguments.missing is not None:
        arrays["mask"] = ~arguments.missing
    found, winner = outcome.assessment, outcome.winner
    solution: Any = found.solution
    if joined:
        solution, arrays["weights"] = in_units_of_views(solution, joined.scales), joined.weights
    return Clustering(
        labels=outcome.labels,
        k=outcome.estimate.k,
        lam=winner.choice.lam,
        outlier_scores=found.scores,
        outlier_threshold=found.threshold,
        status=found.status,
        solution=solution,
        candidates=winner.candidates,
        k_scores=outcome.estimate.scores,
        _choice=winner.choice,
        _predictor=outcome.predictor,
        _plan=plan,
        _arrays=arrays,
        _values=tuple(values.items()),
        _sizes=sizes,
        _joined=joined and found.solution,
        _idf=joined and joined.idf,
    )


@padded
@jit
def _filled(
    X: Annotated[Array, "d q"], missing: Annotated[Array, "d q"], sol: Solution
) -> Annotated[Array, "d q"]:
    """New samples, with their gaps filled from the samples of ``sol``."""
    known = sol.AV @ sol.W + sol.E
    return complete_from(X, missing, known, jnp.zeros_like(known, bool))
