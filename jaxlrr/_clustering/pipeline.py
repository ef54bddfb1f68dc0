"""The stages of `jaxlrr.cluster`: search a sketch, solve once, and label."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlrr._clustering import segment
from jaxlrr._clustering.count import count_subspaces
from jaxlrr._clustering.cut import seeded_cut, width_for
from jaxlrr._clustering.graph import spectrum
from jaxlrr._clustering.plan import Choice, Plan, Report
from jaxlrr._clustering.samples import Samples, equalising, survey
from jaxlrr._clustering.search import Candidates, choose
from jaxlrr._clustering.sketch import Sketch, sketch_of
from jaxlrr._engine.task import Reduction
from jaxlrr._math.programs import can_read_values, rehearsed
from jaxlrr._math.tracing import constant
from jaxlrr._problems import route
from jaxlrr._problems.frame import Request
from jaxlrr._solution import Solution
from jaxlrr._types import PerSample, Scalar

# A graph has at least this many nodes, if there are that many samples.
_FEWEST_NODES = 1024


class Outcome(NamedTuple):
    """Everything that a clustering found."""

    labels: PerSample
    k: Scalar
    scores: PerSample
    threshold: Scalar
    status: Scalar
    solution: Solution
    scales: PerSample | None
    choice: Choice
    candidates: Candidates | None
    doubt: Scalar | None


@rehearsed
def run(
    request: Request,
    k: Scalar | None,
    flagged: PerSample,
    threshold: Scalar | None,
    subspace_dim: Scalar | None,
    key: Array,
    *,
    plan: Plan,
    max_k: int,
    choose_lam: bool,
    report: Report,
) -> Outcome:
    """Cluster into ``k`` subspaces, which is ``max_k`` if it is given."""
    if request.missing is not None:
        report("Completing", 0, 1)
        request = route.filled(request)
    samples = survey(request.X, key, most=max(plan.max_dense, _FEWEST_NODES))
    sketch = None
    if k is None or choose_lam:
        report("Sketching", 0, 1)
        sketch = sketch_of(request, samples, flagged, plan.drop_outliers)
        if k is None:
            k = count_subspaces(sketch, max_k, plan, report)
            max_k = int(k) if can_read_values() else max_k
    given = request, samples, sketch if choose_lam else None, k, flagged, threshold, subspace_dim
    return _run_with_k(*given, key, plan=plan, max_k=max_k, report=report)


@rehearsed
def _run_with_k(
    request: Request,
    samples: Samples,
    sketch: Sketch | None,
    k: Scalar,
    flagged: PerSample,
    threshold: Scalar | None,
    subspace_dim: Scalar | None,
    key: Array,
    *,
    plan: Plan,
    max_k: int,
    report: Report,
) -> Outcome:
    """A ``sketch`` asks for a search."""
    shape, candidates, doubt = plan.shape(max_k), None, None
    if sketch is not None:
        choice, candidates, doubt = choose(sketch, k, subspace_dim, plan, shape, report)
    else:
        count = k if plan.eigenvectors is None else constant(plan.eigenvectors, np.int32)
        choice = Choice(
            request.lam,
            constant(bool(plan.normalize), bool),
            constant(plan.neighbours or 0, np.int32),
            count,
        )

    report("Solving", 0, 2)
    papers = sketch is None and plan.is_papers
    scales = None if papers and not plan.normalize else equalising(samples, choice.normalize)
    request = dataclasses.replace(request, lam=choice.lam, scales=scales)
    data = route.factorise(request)
    report("Solving", 1, 2, data)
    width = route.needed_width(request, data)
    given = request, data, samples, choice, k, flagged, threshold, key
    labels, embedded, sol = _solve_and_label(
        *given, plan=plan, max_k=max_k, papers=papers, width=width, report=report
    )
    k, choice = jax.device_put((k, choice))
    found = labels, k, embedded.scores, embedded.threshold, embedded.status
    return Outcome(*found, sol, scales, choice, candidates, doubt)


@rehearsed
def _solve_and_label(
    request: Request,
    data: Reduction,
    samples: Samples,
    choice: Choice,
    k: Scalar,
    flagged: PerSample,
    threshold: Scalar | None,
    key: Array,
    *,
    plan: Plan,
    max_k: int,
    papers: bool,
    width: int | None,
    report: Report,
) -> tuple[PerSample, segment.Embedded, Solution]:
    """Solve on ``width`` directions, if those will do. ``papers`` asks for Algorithm 2's cut."""
    sol, rank = route.solution_and_width(request, data, width)

    report("Labelling", 0, 1, sol)
    shape, scales = plan.shape(max_k), request.scales
    own = request.A is None
    embedded = segment.embed(
        sol, samples.lengths, scales, flagged, threshold, own_dictionary=own, rank=rank
    )
    if papers:
        vectors = width_for(max_k)
        labels = segment.papers_labels(samples.order, embedded, k, key, plan=plan, width=vectors)
    else:
        cosines = segment.node_cosines(embedded.rows, samples)
        leading = spectrum(cosines, choice.neighbours, choice.eigenvectors, shape=shape)
        cut = seeded_cut(leading, k, choice.eigenvectors, embedding=plan.embedding)
        labels = segment.all_labels(embedded, samples, cut, choice.neighbours, shape=shape)
    report("Labelling", 1, 1, labels)
    return labels, embedded, sol
