"""The stages of `jaxlrr.cluster`: search on a sketch, preprocess, solve, cut, and extend the cut.

Each stage is a pure function and a program of its own. The search and the cut have fixed shapes,
and the other stages depend on the shape of the data.

A `Solution` holds the paper's ``Z`` as ``V W``, where ``V`` is an orthonormal basis of the data's
row space (Theorem 4.3). In `graph` and `eigenvectors`, ``W`` is the paper's affinity.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._backend.tracing import bucket, constant, jit_unoptimised
from jaxlrr._backend.types import Data, PerSample, Scalar
from jaxlrr._boundary.progress import Progress, begin_stage, fetch, known
from jaxlrr._clustering import graph
from jaxlrr._clustering.extension import Nodes, Predictor, label_all
from jaxlrr._clustering.fitted.embedding import Factors, unit_rows, weighted_axes
from jaxlrr._clustering.fitted.model import automatic_threshold, model_of_solution
from jaxlrr._clustering.fitted.preprocessing import GAUSSIAN, LINEAR, Preprocessed, preprocess
from jaxlrr._clustering.fitted.samples import Draw, draw, take
from jaxlrr._clustering.graph import Cut, GraphOptions, Neighbourhood
from jaxlrr._clustering.search.settings import Count, Winner, count_clusters, search
from jaxlrr._clustering.search.sketch import (
    Choice,
    Given,
    Plan,
    Sketch,
    sketch_of,
    sketch_size,
    subsample,
)
from jaxlrr._linalg.basics import finite, lengths
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.status import Status

# The embedding is cut to one of these widths, so that the work on it follows the rank of Z.
_WIDTHS = 64, 128, 256, 512, 1024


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
    predictor: Any  # It keeps any padding.


def run(
    arguments: Arguments,
    given: Given,
    *,
    plan: Plan,
    max_k: int,
    choose_k: bool,
    choose_lam: bool,
    progress: Progress,
) -> Outcome:
    """Cluster into ``max_k`` subspaces, or into at most that many if ``choose_k``."""
    if arguments.missing is not None:
        arguments = begin_stage(progress, "Completing")(driver.without_gaps(arguments))
    size = sketch_size(max_k) if choose_k or choose_lam else 0
    drawn, first = _draw(arguments, given, plan=plan, size=size)

    @functools.cache
    def sketches(kind: int, normalize: bool) -> Sketch:
        sample = first
        if kind == GAUSSIAN != plan.kinds[0]:
            sample = subsample(arguments, given, drawn.searched, plan=plan, in_kernel=True)
        return sketch_of(sample, constant(kind, "int32"), constant(normalize, bool))

    count = Count(constant(max_k, "int32"))
    if choose_k:
        count = count_clusters(sketches, max_k, plan, progress)
    k, options = count.k, plan.graph_options(known(count.k, max_k))
    if choose_lam:
        winner = fetch(search(sketches, k, given.subspace_dim, plan, options, progress))
    else:
        choice = Choice(
            lam=arguments.lam,
            kind=constant(plan.kinds[0], "int32"),
            normalize=constant(plan.normalize, bool),
            neighbours=constant(plan.neighbours or graph.DENSE, "int32"),
            eigenvectors=k if plan.eigenvectors is None else constant(plan.eigenvectors, "int32"),
        )
        winner = Winner(choice)
    choice = winner.choice

    solved, preprocessed = dataclasses.replace(arguments, lam=choice.lam), Preprocessed()
    if choose_lam or plan.normalize or plan.kinds != (LINEAR,):
        possible = plan.kinds if (kind := known(choice.kind)) is None else (kind,)
        shorten = "gross" if given.threshold is None else None
        how = given.present, drawn.nodes, choice.kind, choice.normalize
        solved, preprocessed = preprocess(solved, *how, possible=possible, shorten=shorten)
    sol = begin_stage(progress, "Solving")(driver.solve(solved))

    finish = begin_stage(progress, "Labelling")
    found, P, rows, near = _assess(
        sol, solved, arguments.X, preprocessed, given, drawn.nodes, options=options
    )
    of_nodes = graph.cut_graph(near, choice.neighbours, k, choice.eigenvectors, options=options)
    width = bucket(known(found.rank, len(P)), _WIDTHS)
    embedded = P, drawn.nodes, rows, of_nodes, choice.neighbours
    labels, predictor = finish(
        _label(sol, solved, preprocessed, found, *embedded, width=width, options=options)
    )
    found = found._replace(solution=found.solution or sol)
    return Outcome(labels, count, winner, found, predictor)


@jit_unoptimised
def _draw(arguments: Arguments, given: Given, *, plan: Plan, size: int) -> tuple[Draw, Any]:
    """Draw the graph's nodes, and a subsample for the search, unless its ``size`` is 0."""
    drawn = draw(arguments.X, given.present, given.seed, plan.max_dense, size or 1, plan.views)
    if not size:
        return drawn, None
    in_kernel = plan.kinds[0] == GAUSSIAN
    return drawn, subsample(arguments, given, drawn.searched, plan=plan, in_kernel=in_kernel)


@jit_unoptimised
def _assess(
    sol: Solution,
    solved: Arguments,
    X: Data,
    preprocessed: Preprocessed,
    given: Given,
    nodes: Array,
    *,
    options: GraphOptions,
) -> tuple[Assessment, Array, Array, Neighbourhood]:
    """Flag the outliers, and embed the rest of the ``nodes``.

    Also gives the `weighted_axes` of the solution, the nodes' rows, and how near those are.
    """
    preprocessing, sizes = preprocessed.preprocessing, lengths(solved.X)
    scores = preprocessing.scores(
        sol.E, sizes if preprocessed.sizes is None else preprocessed.sizes
    )
    threshold = given.threshold
    if threshold is None:
        threshold = automatic_threshold(*lax.stop_gradient((scores, sizes)))
    flagged = given.flagged | (scores > threshold)

    P = finite(weighted_axes(sol.W))
    is_zero = ~jnp.any(P) & jnp.any(sizes) & jnp.isfinite(scores).all()
    status = jnp.where(is_zero, int(Status.ZERO_REPRESENTATION), sol.status)
    status = jnp.where(threshold >= 0, status, int(Status.INVALID_INPUT))
    usable = jnp.isin(status, jnp.array([Status.CONVERGED, Status.MAX_ITER, Status.IMPRECISE]))

    Z = _factors(sol, solved)
    rows = finite(take(Z.samples.T, nodes).T) @ Z.to_embedding(P)
    rows = unit_rows(rows) * take((sizes > 0) & ~flagged, nodes)[:, None]
    near = graph.neighbourhood(rows, preprocessing.features.kind != LINEAR, options)
    restored = preprocessing.rescaling and preprocessed.undo(sol, X, solved.A is None)
    found = Assessment(restored, status, scores, threshold, flagged | ~usable, jnp.any(P, 0).sum())
    return found, P, rows, near


@jit_unoptimised
def _label(
    sol: Solution,
    solved: Arguments,
    preprocessed: Preprocessed,
    found: Assessment,
    P: Array,
    indices: Array,
    rows: Array,
    of_nodes: Cut,
    neighbours: Scalar,
    *,
    width: int,
    options: GraphOptions,
) -> tuple[PerSample, Predictor]:
    """Extend the cut to all the samples, and keep what extends it to new ones."""
    Z, P, preprocessing = _factors(sol, solved), P[:, :width], preprocessed.preprocessing
    signed, axes = preprocessing.features.kind != LINEAR, Z.to_embedding(P)
    nodes = Nodes(indices, rows[:, :width], of_nodes, neighbours, signed)
    labels, numbers = label_all(lambda i: Z.samples[i] @ axes, nodes, found.unlabelled, options)

    model = model_of_solution(sol, P, solved.lam, solved.error, preprocessing)
    numbers = jnp.where(labels.max() < 0, -1, numbers)
    predictor = Predictor(model, nodes, nodes.rows, numbers, found.threshold)
    return labels, predictor.with_model(model, lax.stop_gradient(take(solved.X, indices)))


def _factors(sol: Solution, solved: Arguments) -> Factors:
    """With a dictionary, the rows of ``Z`` are not the samples."""
    return lax.stop_gradient(Factors(sol.V if solved.A is None else None, sol.W))
