"""The models that recover low-rank data ``D``, and take its row space ``V V^T`` as ``Z``."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import cast

from jax import Array

from jaxlrr._backend.engine import callers_dtype, xp
from jaxlrr._backend.types import Blocks, Data, Dictionary, Scalar
from jaxlrr._linalg.basics import callers_eps, divide, eps, norm
from jaxlrr._linalg.matrix_functions import exact_decomposition, spectral
from jaxlrr._linalg.svd import SVD
from jaxlrr._lrr import algorithm_1
from jaxlrr._lrr.constraints.data_constraint import DataConstraint
from jaxlrr._lrr.models import accurate, pseudoinverse
from jaxlrr._lrr.problem import Point, Problem, factorise, reduce
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.implicit import optimum
from jaxlrr._solver.loop import Run, Stop, repeat, status_of
from jaxlrr._solver.model import Candidate, Dual, FirstStep, Iterate, Model, Start
from jaxlrr._solver.status import Report, Status
from jaxlrr._solver.terms import Norm, Nuclear, TensorNuclear


def rpca_model(problem: Problem, n3: int = 0) -> Model:
    """``min ||D||_* + lam g(E)`` subject to ``X = D + E``.

    With ``n3``, the matrices are unfolded tensors, and the norm is the tensor nuclear norm.
    """
    nuclear = TensorNuclear(n3=n3) if n3 else Nuclear()
    error = Norm(problem.error, problem.lam, problem.missing)
    terms = accurate(nuclear, problem), error
    # After more than five steps, the singular vectors are too stale to help.
    return Model(terms, Sum(problem, nuclear, error), reusing_steps=5)


class Sum(DataConstraint):
    """``X = D + E``. The one block is ``D``, since the step solves for the error too."""

    mu_rule = "changes"  # D has the singular values of the data, so a few dominate its size.

    def __init__(self, problem: Problem, nuclear: Nuclear, error: Norm) -> None:
        super().__init__(problem, error)
        self.nuclear = nuclear

    def explained(self, svd: SVD, A: Dictionary, unknowns: Blocks) -> Data:
        """There is no dictionary."""
        return xp.zeros_like(A)

    def start(self, point: Point | None) -> Start:
        """From ``D = X``. If its multiplier ``U V^T`` is feasible, that is the optimum."""
        Y = (self.U * (self.s.T > 0)) @ self.Vt
        Y = Y * (xp.max(self.error.excess(Y)) <= 1)
        # The objective at either extreme is <Y, X>, which gives the size of Y beside that of X.
        objective = xp.minimum(self.s.sum(), self.error.value(self.X))
        mu = xp.where(objective > 0, divide(8 * objective, xp.sum(self.X**2)), 1)
        memory = 5 if callers_dtype(Y) == xp.float64 else 0  # It pays only at tight tolerances.
        return Start((self.X - Y / mu,), mu[None], memory=memory)

    def first_step(self, T: Blocks, mu: Array, warm_start: None) -> FirstStep:
        D = self.X - self.error.prox(self.X - T[0], 1 / mu[0])[0]
        return FirstStep((D,), mu[0] * (D - T[0]))

    def candidates(self, iterate: Iterate) -> list[Candidate]:
        """The data and the thresholded iterate, because ``Z`` needs the exact rank of ``D``.

        The data is within a loose gap even if it has errors, so it serves only when none is found.
        """
        first = xp.where(xp.all(iterate.first.blocks[0] == self.X), self.X, iterate.second[0])
        return [Candidate((D, self.X - D)) for D in (first, iterate.second[0])]

    def dual(self, iterate: Iterate) -> Dual:
        return self.dual_near(iterate.first.multiplier)

    def dual_near(self, Y: Data) -> Dual:
        """Project on the dual's two constraints in turn. What a norm's prox removes is feasible.

        The multiplier meets the spectral bound long after ``D`` is right, and shrinking all of it
        by the excess would cost far more of the dual objective.
        """
        one, missing = xp.ones_like(self.lam), self.problem.missing
        Y = Y - self.nuclear.prox(Y, one)[0]
        if self.problem.error.degree == 1:
            Y = Y - self.error.prox(Y, one)[0]
        elif missing is not None:
            Y = Y * ~missing
        return Dual(Y, (Y, Y), xp.sum(self.X * Y))

    def rounding(self, iterate: Iterate | None, objective: Scalar) -> Scalar:
        """No factorisation enters the bounds, so only the rounding of ``X`` itself counts."""
        radius = self.error.dual_radius(self.X, objective)
        return eps(self.X) * norm(self.X) * xp.minimum(radius, len(self.s) ** 0.5)

    def solution(self, blocks: Blocks, Y: Data) -> Point:
        return Point(blocks[:1], self.X - blocks[0], Y)

    def first_solution(self, iterate: Iterate) -> Point:
        return self.solution(iterate.first.blocks, iterate.first.multiplier)


def _row_space(D: Data) -> Solution:
    """The shape interaction matrix of ``D``, whose zero singular values hold rounding error."""
    data = reduce(D, None, factorise(D, plain=True))
    noise = callers_eps(D) * (6 if callers_dtype(D) == xp.float32 else 256) * norm(data.svd.s)
    clean = pseudoinverse(data._replace(svd=data.svd.without(data.svd.s <= noise)))
    return dataclasses.replace(clean, AV=clean.AV * data.data_unit)


def rpca(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Solve `rpca_model`."""
    ((D,), E, Y), report = optimum(rpca_model, problem, init, stop)
    clean = _row_space(D)
    return Solution(clean.V, clean.W, clean.AV, E, Y, *report, _kind="robust")


def rpca_by_inexact_alm(problem: Problem, init: None, stop: Stop) -> Solution:
    """Robust PCA with the constants and the stopping rule of Algorithm 1."""
    model, X = rpca_model(problem), problem.data.X
    nuclear, scale = Nuclear(decomposition="exact"), algorithm_1.scale_of(X, problem.data.data_unit)
    run = _inexact_alm(
        problem,
        stop,
        low_rank_prox=lambda M, t: nuclear.prox(M, t)[0],
        size=lambda misfit: scale * xp.abs(misfit).max(),
        mu=scale * algorithm_1.MU,
        greatest_mu=scale * algorithm_1.MU_MAX,
    )
    D, _, Y, _ = run.state
    constraint, clean = cast(Sum, model.constraint), _row_space(D)
    rounding = partial(constraint.rounding, None)
    Y, report = algorithm_1.report(model, (D, X - D), constraint.dual_near(Y), rounding, run, stop)
    return Solution(clean.V, clean.W, clean.AV, X - D, Y, *report, _kind="robust")


def pca(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Keep the strongest directions. The problem's ``lam`` is their number."""
    (U, s, Vt, error, _), rank = problem.data.svd, problem.lam
    kept = xp.arange(len(s)) < rank
    E, Vt = (U * (s * ~kept)) @ Vt, Vt * kept[:, None]
    status = xp.where(rank <= len(s), Status.CONVERGED.value, Status.INVALID_INPUT.value)
    wrong = divide(norm(error * ~kept), norm(E))
    report = Report(xp.sum(E * E), wrong * (2 + wrong), xp.int32(0), status.astype(xp.int32))
    return Solution(Vt.T, Vt, U * (s * kept), E, xp.zeros_like(E), *report)


def lrsc(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Seek a low ``rank(D) + lam g(E)`` subject to ``X = D + E``, by an augmented Lagrangian."""
    X, lam = problem.data.X, problem.lam

    def rank_prox(M: Data, t: Scalar) -> Data:
        """It keeps a singular value whole, or drops it."""
        return spectral(M, lambda s: s * (s**2 > 2 * t), exact_decomposition)

    mu = 2 / xp.maximum(problem.data.svd.s[0], 1) ** 2
    run = _inexact_alm(problem, stop, rank_prox, lambda M: divide(norm(M), norm(X)), mu, xp.inf)
    D, _, Y, _ = run.state
    clean = _row_space(D)
    objective = clean.objective + Norm(problem.error, lam).value(X - D)
    report = Report(objective, xp.full_like(lam, xp.inf), run.steps, status_of(run.error, stop.tol))
    return Solution(clean.V, clean.W, clean.AV, X - D, Y, *report)


def _inexact_alm(
    problem: Problem,
    stop: Stop,
    low_rank_prox: Callable[[Data, Scalar], Data],
    size: Callable[[Data], Scalar],
    mu: Scalar,
    greatest_mu: Scalar | float,
) -> Run:
    """Update ``D``, ``E``, ``Y`` and ``mu`` in turn, until ``size(X - D - E)`` is within tol."""
    X, error = problem.data.X, Norm(problem.error, problem.lam, problem.missing)

    def step(state: tuple) -> tuple[tuple, Scalar]:
        _, E, Y, mu = state
        D = low_rank_prox(X - E + Y / mu, 1 / mu)
        E = error.prox(X - D + Y / mu, 1 / mu)[0]
        misfit = X - D - E
        return (D, E, Y + mu * misfit, xp.minimum(algorithm_1.RHO * mu, greatest_mu)), size(misfit)

    zero = xp.zeros_like(X)
    return repeat(step, (zero, zero, zero, mu), stop)
