"""What `jaxlrr.cluster` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlrr._api.joining import Joining, to_cluster
from jaxlrr._boundary import COARSE, checks, masks, padded, views
from jaxlrr._boundary.views import Sizes
from jaxlrr._clustering.bases import basis
from jaxlrr._clustering.fit import Scaling
from jaxlrr._clustering.pipeline import Outcome
from jaxlrr._clustering.plan import Choice, Plan
from jaxlrr._clustering.predict import Embedding, Fitted, embedded, predict
from jaxlrr._clustering.search import Candidates
from jaxlrr._clustering.views import apart, shared_out
from jaxlrr._models.driver import Arguments
from jaxlrr._records import record
from jaxlrr._solution import Solution
from jaxlrr._solver.norms import ErrorNorm
from jaxlrr._types import DataLike, Numbers, PerSample, Scalar

_predict, _embed = padded(predict, COARSE), padded(embedded, COARSE)
_STATIC = {"static": True}


@record
class Clustering:
    """The result of `cluster`.

    Attributes:
        labels: The cluster of each sample, in order of first appearance. It is -1 for a flagged
            outlier, and for every sample when ``status`` says that nothing could be clustered.
        k: The number of clusters, given or estimated.
        lam: The weight of the error, given or chosen.
        outlier_scores: The length of each column of ``E``. With ``normalize``, it is the length
            that the error would have if the sample had the median length.
        outlier_threshold: The score above which samples were flagged; infinite if there is none.
        status: The solver's `Status`, or ``ZERO_REPRESENTATION`` if ``lam`` was too small.
        solution: The solution at ``lam``, in the caller's units. With ``normalize``, its
            ``objective`` and ``gap`` are those of the rescaled samples, and ``V`` is rescaled too.
            With other ``features`` they are those of the features, as are the outlier scores.
            So it is with views that have ``weights``, whose ``E`` and ``corrected`` are stacked.
        candidates: The table of the search, if ``lam`` was chosen.
    """

    labels: PerSample
    k: Scalar
    lam: Scalar
    outlier_scores: PerSample = dataclasses.field(repr=False)
    outlier_threshold: Scalar
    status: Scalar
    solution: Solution
    candidates: Candidates | None = dataclasses.field(repr=False)
    _choice: Choice = dataclasses.field(repr=False)
    _scales: PerSample | None = dataclasses.field(repr=False)
    _scaling: Scaling | None = dataclasses.field(repr=False)
    _in_features: Any = dataclasses.field(repr=False)
    _arrays: dict[str, Any] = dataclasses.field(repr=False)  # With _words, the other arguments.
    _words: tuple[tuple[str, Any], ...] = dataclasses.field(repr=False, metadata=_STATIC)
    _plan: Plan = dataclasses.field(repr=False, metadata=_STATIC)
    _error: ErrorNorm = dataclasses.field(repr=False, metadata=_STATIC)
    _max_k: int = dataclasses.field(repr=False, metadata=_STATIC)
    # For views: their heights and, if they were joined, that solution and the features' weights.
    _sizes: Sizes | None = dataclasses.field(default=None, repr=False, metadata=_STATIC)
    _joined: Any = dataclasses.field(default=None, repr=False)
    _rarity: Any = dataclasses.field(default=None, repr=False)

    @property
    def view_scores(self) -> Array:
        """A row of outlier scores for each view. Their squares sum to those of the whole."""
        self._check_single()
        E = (self._joined or self.solution).E
        return shared_out(self.outlier_scores, E, sizes=self._sizes or (len(E),))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with which ``cluster(X, **settings)`` gives these labels, with no search.

        They are Python values, so read them outside ``jit``.
        """
        self._check_single()
        lam, kind, normalize, neighbours, eigenvectors = (x.item() for x in self._choice)
        features = self._plan.features[kind]
        chosen = {"k": int(self.k), "lam": lam, "features": features, "normalize": normalize}
        if self.candidates is not None or not self._plan.is_papers:
            chosen |= {"graph": neighbours or "dense", "eigenvectors": eigenvectors}
        settings = {**chosen, **dict(self._words), **self._arrays}
        if "mask" in settings and self._sizes:
            settings["mask"] = np.split(np.asarray(settings["mask"]), np.cumsum(self._sizes[:-1]))
        if "weights" in settings:
            settings["weights"] = settings["weights"].tolist()
        if "impl" in settings:
            settings["key"] = jax.random.wrap_key_data(settings["key"], impl=settings.pop("impl"))
        return settings

    def predict(self, X: DataLike, *, mask: Numbers | None = None) -> tuple[Array, Array]:
        """Labels and outlier scores for the columns of ``X``, without solving again.

        A new sample joins the cluster whose subspace is nearest or, if the graph was sparse, that
        of its neighbours. Its score is the error that the fitted model leaves, on the scale of
        `outlier_scores`; above `outlier_threshold`, its label is -1. With a ``mask``, the gaps
        are first filled from the fitted samples, and a sample with no observed entry gets -1.
        """
        shape, own = self._plan.shape(self._max_k), "dictionary" not in self._arrays
        given = self._with_new(X, mask)
        labels, scores = _predict(*given, error=self._error, shape=shape, own_dictionary=own)
        return labels, scores

    def _embedded(self, X: DataLike, mask: Numbers | None) -> Embedding:
        return _embed(*self._with_new(X, mask))

    def _with_new(self, X: DataLike, mask: Numbers | None) -> tuple[Array, Any, Any, Fitted]:
        """New samples, which of them are empty, their gaps, and what the fit knows."""
        self._check_single()
        X, mask, sizes = stack = views.stacked(X, mask)
        if sizes and sizes != self._sizes:
            raise ValueError(f"X must have views of {self._sizes} features, but they have {sizes}")
        if self._joined is not None:
            if not sizes:
                raise ValueError(f"X must be a list of views, of {self._sizes} features")
            X = to_cluster(stack, self._arrays["weights"], None, {}, self._rarity).X
        X, missing = masks.without_gaps(X, mask)
        X = checks.new_samples(X, len(self.solution.E), self.lam.dtype, masks.ADVICE)
        found = self._joined or self.solution, self.labels, self.k, self.outlier_threshold
        fitted = Fitted(*found, self._scales, self._in_features, self._choice)
        return X, masks.empty_samples(X, missing), missing, fitted

    def bases(self, dim: int | None = None) -> list[Array]:
        """An orthonormal basis of each cluster's subspace, as a d x dim matrix.

        It holds the leading singular vectors of the cluster's samples, taken at unit length. By
        default each has its own ``dim``, after which the singular values fall by the largest
        factor. The shapes depend on the data, so call it outside ``jit``.
        """
        self._check_single()
        X = np.asarray(self.solution.corrected) + np.asarray(self.solution.E)
        labels = np.asarray(self.labels)
        dim = None if dim is None else checks.integer("dim", dim, 1, len(X))
        return [jax.device_put(basis(X[:, labels == i], dim)) for i in range(labels.max() + 1)]

    def _check_single(self) -> None:
        if self.labels.ndim != 1:
            raise ValueError("this is a stack of results: use jax.vmap over it")


def assemble(
    outcome: Outcome, arguments: Arguments, plan: Plan, max_k: int, given: dict[str, Any]
) -> Clustering:
    """Keep the caller's other arguments with the outcome, for `Clustering.settings`."""
    given = {name: x for name, x in given.items() if x is not None and name != "init"}
    if "key" in given:  # Keep its parts, since JAX 0.8 pickles no typed key.
        key = checks.random_key(given["key"])
        if isinstance(impl := jax.random.key_impl(key), str):  # A custom one has no name.
            given |= {"key": jax.random.key_data(key), "impl": impl}
    words = {name: x for name, x in given.items() if isinstance(x, str | int | float)}
    arrays = {name: x for name, x in given.items() if name not in words}
    if arguments.A is not None:
        arrays["dictionary"] = arguments.A
    if arguments.missing is not None:
        arrays["mask"] = ~arguments.missing
    return Clustering(
        labels=outcome.labels,
        k=outcome.k,
        lam=outcome.choice.lam,
        outlier_scores=outcome.scores,
        outlier_threshold=outcome.threshold,
        status=outcome.status,
        solution=outcome.solution,
        candidates=outcome.candidates,
        _choice=outcome.choice,
        _scales=outcome.scales,
        _scaling=outcome.scaling,
        _in_features=outcome.in_features,
        _arrays=arrays,
        _words=tuple(words.items()),
        _plan=plan,
        _error=arguments.error,
        _max_k=max_k,
    )


def with_views(result: Clustering, sizes: Sizes | None, joining: Joining | None) -> Clustering:
    """The result for the caller's views, from that for their stack or their ``joining``."""
    if joining is None:
        return dataclasses.replace(result, _sizes=sizes)
    return dataclasses.replace(
        result,
        solution=apart(result.solution, joining.scales),
        _arrays=result._arrays | {"weights": joining.weights},
        _sizes=sizes,
        _joined=result.solution,
        _rarity=joining.rarity,
    )
