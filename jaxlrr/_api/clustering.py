"""`cluster`: its arguments, and its warnings."""

import warnings
from typing import Any, cast

import numpy as np
from jax import Array

from jaxlrr._api.arguments import check_arguments, check_searchable, feature_kinds, views_to_join
from jaxlrr._api.results import Clustering, assemble
from jaxlrr._boundary import COARSE, checks, masks, padded, views
from jaxlrr._boundary.progress import Progress, reporter
from jaxlrr._cluster import pipeline
from jaxlrr._cluster.cut import EMBEDDINGS
from jaxlrr._cluster.graph import NEIGHBOURS
from jaxlrr._cluster.plan import Given, Plan
from jaxlrr._fitted.features import CENTRED, GAUSSIAN, LINEAR
from jaxlrr._fitted.samples import MAX_DENSE
from jaxlrr._fitted.views import Joined, join_by_direction
from jaxlrr._solution import Status
from jaxlrr._tracing import constant, is_traced
from jaxlrr._types import DataLike, Numbers, ScalarLike

_GRAPHS = {"dense": 0, "neighbours": NEIGHBOURS[0]}

_run = padded(pipeline.run, COARSE)


def cluster(
    X: DataLike,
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
    flagged, threshold = _outlier_rule(outliers, checked.X)
    empty = masks.empty_samples(checked.X, checked.missing)
    by_number = not isinstance(outliers, str | None) and np.ndim(cast(Any, outliers)) == 0
    if normalize is None and (by_number or checked.noise is not None or checked.affine):
        normalize = False  # Those speak of the caller's own lengths.
    flags_outliers = by_number or threshold is None
    # A kernel standardises each feature, which would undo the weights of joined views.
    every_kind = (LINEAR, CENTRED) if joined else (LINEAR, CENTRED, GAUSSIAN)
    normalize = None if normalize is None else checks.boolean("normalize", normalize)
    plan = Plan(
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
    arrays = Given(~empty, flagged | empty, threshold, constant(subspace_dim or 0, "int32"), seed)
    choose = {"choose_k": k is None, "choose_lam": lam is None}
    with reporter(progress) as report:
        outcome = _run(checked, arrays, plan=plan, max_k=k or max_k, **choose, progress=report)
    if not is_traced(outcome) and (problem := _problem(outcome, checked.affine is not None)):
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
    return join_by_direction(X, stack.mask, weights, None, seed, sizes=sizes)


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


def _outlier_rule(outliers: Numbers | str | None, X: Array) -> tuple[Any, Any]:
    """The samples flagged in advance, and the threshold, or ``None`` for the automatic one."""
    nobody, never = np.zeros(X.shape[1], bool), np.array(np.inf, X.dtype)
    if outliers is None:
        return nobody, never
    if isinstance(outliers, str):
        checks.option("outliers", outliers, ("auto",))
        return nobody, None
    mask: Any = outliers if isinstance(outliers, Array) else np.asarray(outliers)
    if mask.ndim == 0 and mask.dtype != bool:
        return nobody, checks.positive("outliers", outliers, X.dtype, or_zero=True)
    if mask.dtype != bool or mask.shape != X.shape[1:]:
        raise ValueError(
            f"outliers must be 'auto', a threshold or {X.shape[1]} booleans, "
            f"but it has shape {mask.shape} and dtype {mask.dtype}"
        )
    return mask, never
