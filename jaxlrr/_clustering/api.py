"""`cluster`: its result, its arguments and its warnings."""

import warnings
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxlrr._backend.engine import xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import (
    Data,
    Numbers,
    PerSample,
    Scalar,
    ScalarLike,
    record,
    static,
)
from jaxlrr._boundary import checks, views
from jaxlrr._boundary.devices import on_host
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._boundary.progress import Progress, reporter
from jaxlrr._boundary.views import MASK_ADVICE, Sizes, empty_samples, without_gaps
from jaxlrr._clustering import pipeline
from jaxlrr._clustering.arguments import check_searchable, feature_kinds, views_to_join
from jaxlrr._clustering.extension import embed, predict
from jaxlrr._clustering.fitted.preprocessing import CENTRED, FEATURES, GAUSSIAN, LINEAR
from jaxlrr._clustering.fitted.samples import MAX_DENSE
from jaxlrr._clustering.fitted.views import (
    Joined,
    in_units_of_views,
    join_by_direction,
    scores_by_view,
)
from jaxlrr._clustering.graph import EMBEDDINGS, NEIGHBOURS
from jaxlrr._clustering.pipeline import Outcome
from jaxlrr._clustering.plan import Choice, Given, Plan
from jaxlrr._clustering.search.settings import Candidates
from jaxlrr._lrr.arguments import check_arguments, dispatch_checked
from jaxlrr._lrr.completion import complete_from
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.status import Status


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
        return dispatch(scores_by_view, self.outlier_scores, E, sizes=self._sizes or (len(E),))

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

    def predict(self, X: Numbers, *, mask: Numbers | None = None) -> tuple[Array, Array]:
        """Labels and outlier scores for the columns of ``X``, without solving again.

        A new sample is embedded as the fitted ones were, and its edges to those place it in the
        cut. Its score is the error that the fitted model leaves, on the scale of `outlier_scores`;
        above `outlier_threshold`, its label is -1. But if it would have stayed under that as one of
        the fitted samples, it gets that score and a cluster. With a ``mask``, the gaps are first
        filled from the fitted samples, and a sample with no observed entry gets -1.
        """
        return dispatch(predict, *self._new_samples(X, mask), self._predictor)

    def _embed(self, X: Numbers, mask: Numbers | None = None) -> np.ndarray:
        """The unit rows of ``U Sigma^(1/2)`` that the samples would have, as wide as Z's rank."""
        rows = dispatch(embed, self._new_samples(X, mask)[0], self._predictor.model)
        return np.array(rows)[:, : self._rank]

    @property
    def _rank(self) -> int:
        """The rank of ``Z``, or 1 if that is 0. Past it, the embedding's columns are zero."""
        return max(np.asarray(self._predictor.model._embedding).any(0).sum(), 1)

    def _new_samples(self, X: Numbers, mask: Numbers | None) -> tuple[Array, Array]:
        """The samples, joined and completed as the fitted ones were, and which are empty."""
        checks.single("this", self.status)
        X, mask, sizes = views.stacked(X, mask)
        if sizes and sizes != self._sizes:
            raise ValueError(f"X must have views of {self._sizes} features, but they have {sizes}")
        if self._joined is not None:
            if not sizes:
                raise ValueError(f"X must be a list of views, of {self._sizes} features")
            fitted = self._arrays["weights"], self._idf, checks.seed(None)
            X = dispatch(join_by_direction, checks.matrix("X", X), mask, *fitted, sizes=sizes).X
        X, missing = without_gaps(X, mask)
        X = checks.new_samples(X, len(self.solution.E), self.lam.dtype, MASK_ADVICE)
        empty = empty_samples(X, missing)
        if missing is not None:
            X = dispatch(_filled, X, missing, self._joined or self.solution)
        return X, empty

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
        return [jax.device_put(_basis(X[:, labels == i], dim)) for i in range(labels.max() + 1)]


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
        solution = dispatch(in_units_of_views, solution, joined.scales)
        arrays["weights"] = joined.weights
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


@jit
def _filled(X: Data, missing: Data, sol: Solution) -> Data:
    """New samples, with their gaps filled from the samples of ``sol``."""
    known = sol.AV @ sol.W + sol.E
    return complete_from(X, missing, known, xp.zeros_like(known, bool))


# --- The call -------------------------------------------------------------------------------------

_GRAPHS = {"dense": 0, "neighbours": NEIGHBOURS[0]}


def cluster(
    X: Numbers,
    k: int | None = None,
    lam: ScalarLike | None = None,
    *,
    features: str | None = None,
    graph: str | int | None = None,
    normalize: bool | None = None,
    eigenvectors: int | None = None,
    weights: Numbers | None = None,
    mask: Numbers | None = None,
    key: Array | None = None,
    power: float = 4,
    subspace_dim: int | None = None,
    outliers: Numbers | str | None = None,
    embedding: str = "unit",
    max_k: int = 50,
    max_dense: int = MAX_DENSE,
    progress: bool | Progress = False,
    **options: Any,
) -> Clustering:
    """Segment the columns of ``X`` into subspaces, in time linear in their number.

    Without ``lam``, a search chooses it and whichever of ``features``, ``graph``, ``normalize``
    and ``eigenvectors`` are left out. With ``lam`` and none of those, this is the paper's
    Algorithm 2, with the ``power`` that gives the paper's results.

    Outside ``jit``, a ``RuntimeWarning`` reports any status but ``CONVERGED``, fewer clusters than
    ``k``, a search that found no subspaces, and an estimate of ``k`` that is only a guess.

    Args:
        X: The d x n data. Samples are columns. Or a list of views of the same samples.
        k: The number of subspaces. By default it is estimated, from 1 to ``max_k``.
        lam: The weight of the error.
        features: What stands for a sample: itself (``"linear"``), its offset from the centre
            (``"centred"``), or its features in a ``"gaussian"`` kernel on the standardised data.
            They stay linear if ``lam`` is given, if outliers are flagged by their scores, or with
            an option that is about ``X`` itself, such as ``noise`` or ``error='l1'``.
        graph: ``"dense"`` is the paper's `affinity`. A number keeps that many of each sample's
            strongest affinities, and ``"neighbours"`` keeps 6.
        normalize: Whether to solve for the samples rescaled to their median length.
        eigenvectors: How many of the graph's to cluster on: ``k`` or more.
        weights: One for each view. Each sample is given that length in that view, and the views are
            then joined into one matrix. Without ``lam`` they are chosen. With ``lam`` alone, the
            views keep their units and have an error each, as in `solve`.
        mask: True where an entry is observed, as in `solve`. A sample with no observed entry gets
            the label -1.
        key: Seeds the choice of samples, where there are more than the search or the graph takes.
        power: The exponent of the `affinity`.
        subspace_dim: The largest dimension of a subspace, if known: 4 for rigid motions. It
            helps the search.
        outliers: The samples to leave out, with label -1: ``"auto"``, a threshold on the outlier
            scores, or a boolean mask. By default every sample gets a cluster.
        embedding: As in `spectral_clustering`.
        max_k: The largest estimate of ``k``.
        max_dense: Past this many samples, the graph is on some of them, and the rest follow. It
            has at least 1,024 nodes, and twice ``max_dense`` if there are plenty of samples.
        progress: ``True`` shows each stage on standard error. A function is called with the stage,
            the number of its parts that are done, and their total. Under ``jit`` it is silent.
        options: Passed to `solve`. A ``dictionary`` or an ``error`` of your own needs both ``k``
            and ``lam``. The search leaves a ``penalty`` or a ``rank`` out, so give ``lam``
            with those too if they change much.

    >>> cluster([[1, 2, 3, 0, 0, 0], [0, 0, 0, 3, 1, 2]]).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    joined, stack, seed = None, views.stacked(X, mask), checks.seed(key)
    if weights is not None or (stack.sizes and lam is None):
        joined = _join(stack, weights, seed, options)
        X, mask = joined.X, stack.mask
    checked = check_arguments(X, 1 if lam is None else lam, mask=mask, **options)
    d, n = checked.X.shape
    max_k = min(checks.integer("max_k", max_k, 1), n)
    k = None if k is None else checks.integer("k", k, 1, n)
    if subspace_dim is not None:
        subspace_dim = checks.integer("subspace_dim", subspace_dim, 1, d)
    # Views at a given lam have an error each, which does not stand in the way of estimating k.
    if lam is None or (k is None and not (stack.sizes and checked.A is None)):
        check_searchable(checked, "both k and lam")
    if eigenvectors is not None:
        if k is None:
            raise ValueError("eigenvectors needs k")
        eigenvectors = checks.integer("eigenvectors", eigenvectors, k, 2 * n)
    flagged, threshold = _outlier_rule(outliers, n, checked.lam.dtype)
    empty = empty_samples(checked.X, checked.missing)
    by_number = not isinstance(outliers, str | None) and np.ndim(cast(Any, outliers)) == 0
    if normalize is None and (by_number or checked.noise is not None or checked.affine):
        normalize = False  # Those speak of the caller's own lengths.
    flags_outliers = by_number or threshold is None
    # A kernel standardises each feature, which would undo the weights of joined views.
    every_kind = (LINEAR, CENTRED) if joined else (LINEAR, CENTRED, GAUSSIAN)
    normalize = None if normalize is None else checks.boolean("normalize", normalize)
    plan = Plan(
        k=k,
        max_k=k or max_k,
        chooses_lam=lam is None,
        subspace_dim=subspace_dim,
        power=checks.exponent("power", power),
        embedding=checks.option("embedding", embedding, EMBEDDINGS),
        max_dense=checks.integer("max_dense", max_dense, 1),
        flags_outliers=flags_outliers,
        kinds=feature_kinds(
            features, checked, every_kind if lam is None and not flags_outliers else ()
        ),
        neighbours=_neighbours(graph),
        normalize=False if features == "gaussian" else normalize,  # Its samples have one length.
        eigenvectors=eigenvectors,
        views=(joined and stack.sizes) or (),
    )
    arrays = Given(~empty, flagged | empty, threshold, seed)
    with reporter(progress) as report:
        outcome = dispatch_checked(pipeline.run, checked, arrays, plan=plan, progress=report)
    if not is_traced(outcome) and (problem := _problem(outcome, checked.affine)):
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
    given = {"key": key, "outliers": outliers, **options}
    given |= {"power": power} if plan.power != 4 else {}
    given |= {"embedding": embedding} if embedding != "unit" else {}
    given |= {"max_dense": max_dense} if max_dense != MAX_DENSE else {}
    return assemble(outcome, checked, plan, given, stack.sizes, joined)


def _join(
    stack: views.Stacked, weights: Numbers | None, seed: Array, options: dict[str, Any]
) -> Joined:
    """The views as one matrix, with the caller's ``weights`` or else with chosen ones."""
    X, sizes = views_to_join(stack, options), stack.sizes or ()
    if weights is not None:
        weights = checks.positive("weights", weights, X.dtype, ndim=1)
        checks.one_for_each("weights", weights, len(sizes), "views")
    return dispatch(join_by_direction, X, stack.mask, weights, None, seed, sizes=sizes)


def _problem(outcome: pipeline.Outcome, is_affine: bool) -> str | None:
    """The warning that an outcome deserves, if any."""
    k, found = int(outcome.estimate.k), int(np.max(np.asarray(outcome.labels))) + 1
    if (status := Status(int(outcome.assessment.status))) != Status.CONVERGED:
        return status.message
    if found == 0:
        return "No sample has a label: each is an outlier, or has no observed entry."
    if found < k:
        return f"The samples could be told apart into only {found} of the {k} clusters: lower k."
    advice = "" if is_affine else " Subspaces that meet away from the origin need affine=True."
    if outcome.estimate.is_guess:
        by_score = 1 + np.argsort(-np.asarray(outcome.estimate.scores), kind="stable")
        others = ", ".join(map(str, by_score[by_score != k][:3]))
        return (
            f"No number of clusters stands out, so k = {k} is a guess. The runners-up are "
            f"{others}: see k_scores, and give k if you know it.{advice}"
        )
    if k > 1 and outcome.winner.is_meaningless:
        return (
            f"No candidate found {k} subspaces that stand apart, so the labels may mean little: "
            f"check k, and that samples are columns.{advice}"
        )
    return None


def _neighbours(graph: str | int | None) -> int | None:
    if graph is None or isinstance(graph, str):
        return None if graph is None else _GRAPHS[checks.option("graph", graph, _GRAPHS)]
    return checks.integer("graph, as a number of neighbours,", graph, 1, 256)


def _outlier_rule(outliers: Numbers | str | None, n: int, dtype: np.dtype) -> tuple[Any, Any]:
    """The samples flagged in advance, and the threshold, or ``None`` for the automatic one."""
    nobody, never = np.zeros(n, bool), np.array(np.inf, dtype)
    if outliers is None:
        return nobody, never
    if isinstance(outliers, str):
        checks.option("outliers", outliers, ("auto",))
        return nobody, None
    mask: Any = np.asarray(outliers) if on_host(outliers) else outliers
    if mask.ndim == 0 and mask.dtype != bool:
        return nobody, checks.positive("outliers", outliers, dtype, or_zero=True)
    if mask.dtype != bool or mask.shape != (n,):
        raise ValueError(
            f"outliers must be 'auto', a threshold or {n} booleans, "
            f"but it has shape {mask.shape} and dtype {mask.dtype}"
        )
    return mask, never


def _basis(X: np.ndarray, dim: int | None) -> np.ndarray:
    """The leading ``dim`` left singular vectors of the samples at unit length."""
    X = X[:, X.any(0)]
    X = X / np.abs(X).max(0)
    X = X / np.linalg.norm(X, axis=0)
    if dim is not None and dim > X.shape[1]:
        raise ValueError(f"dim is {dim}, but a cluster has only {X.shape[1]} samples")
    U, s, _ = np.linalg.svd(X, full_matrices=False)
    return U[:, : _dimension(s, max(X.shape)) if dim is None else dim]


def _dimension(s: np.ndarray, longer_side: int) -> int:
    """Where the singular values reach rounding, or else where they fall by the largest factor."""
    rank = int(np.sum(s > 256 * np.finfo(s.dtype).eps * s.max(initial=0)))
    if rank < len(s) or rank < 2:
        return rank
    # The last singular values of nearly square noise fall steeply too.
    return 1 + int(np.argmax((s[:-1] / s[1:])[: longer_side * 2 // 3]))
