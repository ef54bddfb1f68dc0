"""The stages of `jaxlrr.cluster`: search on a sketch, preprocess, solve, flag, cut, and extend.

Each stage is a pure function and, if it is compiled, a program of its own. A `Solution` holds the
paper's ``Z`` as ``V W``, where ``V`` is an orthonormal basis of the data's row space (Theorem 4.3).
In `graph`, ``W`` is the paper's affinity.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import size_or, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Data, PerSample, Scalar
from jaxlrr._boundary.progress import Progress, begin_stage
from jaxlrr._clustering.extension import Predictor, label_samples
from jaxlrr._clustering.fitted.embedding import Factors, weighted_axes
from jaxlrr._clustering.fitted.model import automatic_threshold, model_of_solution
from jaxlrr._clustering.fitted.preprocessing import LINEAR, Preprocessed, preprocess
from jaxlrr._clustering.fitted.samples import draw
from jaxlrr._clustering.graph import DENSE, NEIGHBOURS, Graph, GraphOptions
from jaxlrr._clustering.plan import Choice, Given, Plan
from jaxlrr._clustering.search.count import Count
from jaxlrr._clustering.search.on_host import search
from jaxlrr._clustering.search.settings import Winner
from jaxlrr._clustering.search.sketch import Subsample, sketch_size
from jaxlrr._linalg.basics import finite, lengths
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.status import Status
from jaxlrr._solver.terms import ERROR_NORMS


class Assessment(NamedTuple):
    """What a solution says of the samples."""

    solution: Solution | None  # In the caller's units, unless it was solved in those.
    status: Scalar
    scores: PerSample
    threshold: Scalar
    unlabelled: PerSample
    rank: Scalar


class Outcome(NamedTuple):
    """Everything that a clustering found."""

    labels: PerSample
    estimate: Count
    winner: Winner
    assessment: Assessment
    predictor: Any


def run(arguments: Arguments, given: Given, *, plan: Plan, progress: Progress) -> Outcome:
    """Cluster the samples, with the choices that ``plan`` leaves open made by a search."""
    if arguments.missing is not None:
        arguments = begin_stage(progress, "Completing")(driver.without_gaps(arguments))
    nodes, sample = _draw(arguments, given, plan=plan)
    count, winner = (
        search(sample, plan, progress) if sample else (Count(np.int32(plan.max_k)), None)
    )
    if winner is None:
        kind, neighbours = np.int32(plan.kinds[0]), np.int32(plan.neighbours or DENSE)
        eigenvectors = np.int32(plan.eigenvectors) if plan.eigenvectors else count.k
        normalize = np.bool_(plan.normalize)
        winner = Winner(Choice(arguments.lam, kind, normalize, neighbours, eigenvectors))
    choice = winner.choice

    solved = dataclasses.replace(arguments, lam=choice.lam.astype(arguments.lam.dtype))
    preprocessed = Preprocessed()
    if plan.chooses_lam or plan.normalize or plan.kinds != (LINEAR,):
        possible = plan.kinds if is_traced(choice.kind) else (int(choice.kind),)
        shorten = "gross" if given.threshold is None else None
        how = given.present, nodes, choice.kind, choice.normalize
        solved, preprocessed = preprocess(solved, *how, possible=possible, shorten=shorten)
    sol = begin_stage(progress, "Solving")(driver.solve(solved))

    finish = begin_stage(progress, "Labelling")
    found, P = _assess(sol, solved, arguments.X, preprocessed, given, count.k)
    options = GraphOptions(
        plan.power,
        plan.embedding,
        neighbours=size_or(choice.neighbours, _most_neighbours(plan)),
        eigenvectors=size_or(choice.eigenvectors, plan.eigenvectors or plan.max_k + 1),
    )
    # Drop the axes that Z does not use. Nearby values of lam keep as many, and share a program.
    rank = 64 * (size_or(found.rank, len(P)) // 64 + 1)
    known = sol, solved, preprocessed, found, P
    labels, predictor = finish(_label(*known, nodes, count.k, choice, rank=rank, options=options))
    return Outcome(labels, count, winner, found._replace(solution=found.solution or sol), predictor)


def _most_neighbours(plan: Plan) -> int:
    return max(NEIGHBOURS) if plan.chooses_lam and plan.neighbours is None else plan.neighbours or 0


@jit
def _draw(arguments: Arguments, given: Given, *, plan: Plan) -> tuple[Array, Subsample | None]:
    """The indices of the graph's nodes, and the sample for the search if there is one."""
    size = sketch_size(plan.max_k)
    searched, nodes = draw(arguments.X, given.present, given.seed, plan.max_dense, size, plan.views)
    if plan.k and not plan.chooses_lam:
        return nodes, None
    whole = driver.prepare(arguments)
    sees_all = plan.flags_outliers and plan.kinds == (LINEAR,)
    sample = Subsample(
        X=whole.X[:, searched],
        present=given.present[searched],
        flagged=given.flagged[searched],
        total=given.present.sum(dtype=xp.int32),
        longest=lengths(whole.X).max() if sees_all else xp.float32(0),
        noise=whole.noise,
        # A caller's error has no known range of lam, so k is estimated with the default one.
        error=ERROR_NORMS["l21"] if whole.terms.error else whole.error,
    )
    return nodes, stop_gradient(sample)


@jit
def _assess(
    sol: Solution, solved: Arguments, X: Data, preprocessed: Preprocessed, given: Given, k: Scalar
) -> tuple[Assessment, Array]:
    """Score the samples, and flag the outliers. Also gives the solution's `weighted_axes`."""
    preprocessing, sizes = preprocessed.preprocessing, lengths(solved.X)
    scores = preprocessing.scores(
        sol.E, sizes if preprocessed.sizes is None else preprocessed.sizes
    )
    threshold = given.threshold
    if threshold is None:
        threshold = automatic_threshold(*stop_gradient((scores, sizes)))

    P = finite(weighted_axes(sol.W))
    is_zero = ~xp.any(P) & xp.any(sizes) & xp.isfinite(scores).all()
    status = xp.where(is_zero, int(Status.ZERO_REPRESENTATION), sol.status)
    status = xp.where((threshold >= 0) & (k > 0), status, int(Status.INVALID_INPUT))
    usable = xp.isin(status, xp.array([Status.CONVERGED, Status.MAX_ITER, Status.IMPRECISE]))
    unlabelled = given.flagged | (scores > threshold) | ~usable
    restored = preprocessing.rescaling and preprocessed.undo(sol, X, solved.A is None)
    return Assessment(restored, status, scores, threshold, unlabelled, xp.any(P, 0).sum()), P


@jit
def _label(
    sol: Solution,
    solved: Arguments,
    preprocessed: Preprocessed,
    found: Assessment,
    P: Array,
    indices: Array,
    k: Scalar,
    choice: Choice,
    *,
    rank: int,
    options: GraphOptions,
) -> tuple[PerSample, Predictor]:
    """Label all the samples, by a graph on those at ``indices``, and keep what labels new ones."""
    # With a dictionary, the rows of Z are not the samples.
    Z = stop_gradient(Factors(sol.V if solved.A is None else None, sol.W))
    P, preprocessing, F = P[:, :rank], preprocessed.preprocessing, solved.X[:, indices]
    way = Graph(k, choice.neighbours, choice.eigenvectors, choice.kind != LINEAR, options)
    labels, nodes, numbers = label_samples(Z, P, indices, F.any(0), found.unlabelled, way)

    model = model_of_solution(sol, P, solved.lam, solved.error, preprocessing)
    numbers = xp.where(labels.max() < 0, -1, numbers)
    predictor = Predictor(model, nodes, nodes.rows, numbers, found.threshold)
    return labels, predictor.with_model(model, stop_gradient(F))
