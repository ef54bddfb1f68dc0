"""The stages of `jaxlrr.cluster`: search a sketch, solve once, and label."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxlrr._clustering import segment
from jaxlrr._clustering.count import count_subspaces
from jaxlrr._clustering.cut import seeded_cut, seeded_cut_once, width_for
from jaxlrr._clustering.embedding import Factors
from jaxlrr._clustering.features import features_of, fitted, is_kind
from jaxlrr._clustering.fit import Scaling, in_callers_units, on_features
from jaxlrr._clustering.graph import spectrum
from jaxlrr._clustering.loops import Progress, in_stage
from jaxlrr._clustering.plan import Choice, Plan
from jaxlrr._clustering.samples import HUGE, Samples, ordered
from jaxlrr._clustering.search import Candidates, Winner, search
from jaxlrr._clustering.sketch import Sketch, Sketcher, sketch_of
from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import lengths
from jaxlrr._models import driver
from jaxlrr._models.driver import Arguments
from jaxlrr._solution import Solution
from jaxlrr._solver.norms import ERROR_NORMS
from jaxlrr._tracing import constant, is_traced
from jaxlrr._types import Data, PerSample, Scalar


class Given(NamedTuple):
    """The arrays that `jaxlrr.cluster` takes beyond those of a solve."""

    present: PerSample  # False for padding, and where nothing was observed.
    flagged: PerSample
    threshold: Scalar | None  # None for the automatic one.
    subspace_dim: Scalar | None
    key: Array


class Outcome(NamedTuple):
    """Everything that a clustering found."""

    labels: PerSample
    k: Scalar
    scores: PerSample
    threshold: Scalar
    status: Scalar
    solution: Solution
    scales: PerSample | None
    scaling: Scaling | None
    in_features: Any  # Unless those are linear, the features and the solution as it was solved.
    choice: Choice
    candidates: Candidates | None
    is_meaningless: Scalar | None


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
        arguments = in_stage(progress, "Completing", lambda: driver.without_gaps(arguments))
    samples = ordered(arguments.X, given.present, given.key, max_dense=plan.max_dense)
    sketch = _sketcher(driver.prepared(arguments), given, samples, plan)

    k = constant(max_k, "int32")
    if choose_k:
        k = count_subspaces(sketch, max_k, plan, progress)
        max_k = max_k if is_traced(k) else int(k)
    if choose_lam:
        found = search(sketch, k, given.subspace_dim, plan, plan.shape(max_k), progress)
        winner = jax.device_get(found)
    else:
        winner = Winner(plan.as_given(arguments.lam, k), None, None)

    choice, papers = winner.choice, plan.is_papers and not choose_lam
    features = fitted(arguments.X, given.present, samples.searched, choice.features, plan.features)
    solved, scales, scaling = dataclasses.replace(arguments, lam=choice.lam), None, None
    if plan.normalize or not papers:
        solved, scales, scaling = on_features(solved, features, given.present, choice.normalize)
    sol = in_stage(progress, "Solving", lambda: driver.solve(solved))

    progress("Labelling", 0, 1)
    Z = Factors(sol.V if arguments.A is None else None, sol.W)
    rule = given.flagged, given.threshold
    embedded = segment.embed(Z, sol.E, sol.status, solved.X, is_kind(features, "gaussian"), *rule)
    embedded = embedded._replace(axes=segment.narrowed(embedded.axes))
    if papers and len(given.present) <= HUGE:
        order, width = samples.order, width_for(max_k)
        labels = segment.papers_labels(Z, embedded, order, k, given.key, plan=plan, width=width)
    else:
        shape, nodes, signed = plan.shape(max_k), samples.nodes, ~is_kind(features, "linear")
        cosines = segment.node_cosines(Z, embedded, nodes, signed)
        leading = spectrum(cosines, choice.neighbours, choice.eigenvectors, shape=shape)
        was_searched = choose_lam and len(nodes) == len(samples.searched)  # Then it is compiled.
        cut_by = seeded_cut if was_searched else seeded_cut_once
        cut = cut_by(leading, k, choice.eigenvectors, embedding=plan.embedding)
        labels = segment.all_labels(Z, embedded, nodes, cut, choice.neighbours, signed, shape=shape)
    progress("Labelling", 1, 1)
    results = labels, k, embedded.scores, embedded.threshold, embedded.status
    solution = in_callers_units(sol, arguments, scales, features)
    return Outcome(*results, solution, scales, scaling, features and (features, sol), *winner)


def _sketcher(arguments: Arguments, given: Given, samples: Samples, plan: Plan) -> Sketcher:
    """Each sketch is made only if it is needed, and only once."""
    share = len(samples.searched) / len(given.present)
    # A caller's error has no known range of lam, so k is estimated with the default one.
    error = ERROR_NORMS["l21"] if arguments.terms.error else arguments.error
    options: Any = {"share": share, "error": error, "drop_outliers": plan.drop_outliers}
    longest = _longest(arguments.X) if plan.drop_outliers and plan.features == ("linear",) else None

    columns = functools.cache(lambda: _columns((arguments.X, *given[:2]), samples.searched))

    @functools.cache
    def sketch(kind: int, normalize: bool) -> Sketch:
        X, present, flagged = columns()
        everyone, index = constant(range(len(present)), "int32"), constant(kind, "int32")
        F = features_of(X, present, fitted(X, present, everyone, index, plan.features))
        return sketch_of(F, flagged, constant(normalize, bool), arguments.noise, longest, **options)

    return sketch


@jit_unoptimised
def _columns(arrays: tuple[Array, ...], indices: Array) -> tuple[Array, ...]:
    return tuple(x[..., indices] for x in arrays)


@jit_unoptimised
def _longest(X: Data) -> Scalar:
    return lengths(X).max()
