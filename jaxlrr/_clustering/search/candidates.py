"""Solve a sketch roughly at one ``lam``, and cut the graphs that this gives."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlrr._backend.engine import xp
from jaxlrr._clustering import graph
from jaxlrr._clustering.fitted.embedding import unit_rows, weigh_axes
from jaxlrr._clustering.fitted.model import automatic_threshold
from jaxlrr._clustering.fitted.preprocessing import LINEAR
from jaxlrr._clustering.graph import DENSE, NEIGHBOURS, Neighbourhood, Spectrum
from jaxlrr._clustering.plan import Choice, Plan
from jaxlrr._clustering.search.lams import lam_for_all_samples, lam_in_callers_units
from jaxlrr._clustering.search.sketch import Sketch
from jaxlrr._linalg.basics import norm
from jaxlrr._linalg.decompositions import gram_eigh
from jaxlrr._lrr.constraints.columnwise import compressed_lrr
from jaxlrr._lrr.models import lrr_model
from jaxlrr._lrr.problem import Problem, Reduction
from jaxlrr._solver import admm
from jaxlrr._solver.loop import Stop

# From the solver's start, this many steps settle the labels.
_STEPS = 2


class Trial:
    """Nearly the solution at one ``lam``, and how near it puts the samples to each other.

    Attributes:
        lam: The value that has the same effect on all the samples, in their own units.
        inliers: The samples that are not zero, and are not flagged in advance or by their errors.
    """

    def __init__(self, sketch: Sketch, plan: Plan, ranks: tuple[int, int], position: float) -> None:
        """``position`` runs from 0 to 1 on a log scale, between the ``lam`` for two ranks of Z."""
        self.sketch, self.plan, sample = sketch, plan, sketch.sample
        low, high = sketch.lam_range(*ranks, plan.flags_outliers)
        lam = high * (low / high) ** (1 - position)
        W, Q, E = _rough_solution(sketch, xp.asarray(lam, sketch.X.dtype))
        lam = lam_for_all_samples(lam, E, sample.share, sample.error)
        self.lam = lam_in_callers_units(lam, sketch.unit, sample.error)

        sizes = xp.hypot(norm(sketch.X, 0), sketch.rest)
        self.inliers = ~sample.flagged & (sizes > 0)
        if plan.flags_outliers:  # A caller's threshold is for errors that have converged.
            scores = norm(E, 0) * sketch.score_factors
            self.inliers = self.inliers & (scores <= automatic_threshold(scores, sizes))
        P = weigh_axes(Q, norm(Q.T @ W, 1) ** 2)
        rows = unit_rows(sketch.svd.Vt.T @ P[:, P.any(0)]) * self.inliers[:, None]
        self.cosines = graph.cosines(rows, rows, signed=sketch.kind != LINEAR)

    @functools.cached_property
    def near(self) -> Neighbourhood:
        """Each sample's nearest others."""
        return graph.neighbourhood(self.cosines, max(self.plan.neighbours or 0, *NEIGHBOURS))

    def spectrum(self, neighbours: int, eigenvectors: int, width: int = 0) -> Spectrum:
        """The first eigenvectors of a graph, and one more to show if there is a jump after them."""
        sizes = eigenvectors + 1, graph.width_for(max(eigenvectors, width))
        if neighbours == DENSE:
            return graph.dense_spectrum(self.cosines, self.plan.power, *sizes)
        return graph.sparse_spectrum(self.near, neighbours, self.plan.power, *sizes)

    def candidates(self, k: int, graphs: dict[int, list[int]]) -> "list[Candidate]":
        """Cut into ``k`` clusters. For each number of neighbours, ``graphs`` lists the numbers of
        eigenvectors to cut on.
        """
        found = []
        for neighbours, counts in graphs.items():
            spectrum = self.spectrum(neighbours, max(counts))
            for count in counts:
                choice = Choice(
                    self.lam, self.sketch.kind, self.sketch.normalize, neighbours, count
                )
                labels = graph.cut(spectrum, k, count, self.plan.embedding).labels
                found.append(Candidate(choice, labels, spectrum.values, self))
        return found


class Candidate(NamedTuple):
    """One way to cluster, and what it makes of the sketch."""

    choice: Choice
    labels: Any
    eigenvalues: Any  # Of its graph, falling.
    trial: Trial


def _rough_solution(sketch: Sketch, lam: Array) -> tuple[Array, Array, Array]:
    """``W``, its left singular vectors and the error, where ``Z = V W`` for the sketch's ``V``."""
    svd, error, noise = sketch.svd, sketch.sample.error, sketch.sample.noise
    if not error.entrywise and noise is None:  # Then the solver's first steps land close.
        model, constraint = compressed_lrr(svd.s[:, None] * svd.Vt, sketch.rest, svd.s, lam, error)
        iterate = admm.plain_steps(model, constraint.start(None), _STEPS)
        return iterate.second[0], iterate.vectors[0], constraint.misfit(iterate.second[0])
    if noise is not None:
        noise = noise * sketch.sample.share**0.5 / sketch.unit
    one = xp.ones_like(lam)
    problem = Problem(Reduction(sketch.X, None, svd, one, one, one > 0), lam, noise, error)
    (W,), E, _ = admm.Admm(lrr_model(problem), Stop(1e-2 * one, xp.int32(300))).run()[0]
    return W, gram_eigh(W)[1], E


def jumps(eigenvalues: Any, most: int, tiny: float) -> Any:
    """For k from 1 to ``most``, the ratio of the Laplacian's eigenvalue k + 1 to its eigenvalue k.

    A graph of k parts that are nearly disconnected has k small ones, and then a jump. Each is first
    raised by ``tiny``.
    """
    rising = laplacian_eigenvalues(eigenvalues, most + 1) + tiny
    return rising[1:] / rising[:-1]


def laplacian_eigenvalues(eigenvalues: Any, count: int) -> Any:
    """The least ``count``, from those of the graph. Any that it is too small to have count as 1."""
    return 1 - np.pad(eigenvalues, (0, count))[:count].astype(float).clip(0, 1)
