"""The models that recover low-rank data ``D``, and take its row space ``V V^T`` as ``Z``."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg import graded
from jaxlrr._linalg.basics import divide, eps, norm, spectral_excess, wide
from jaxlrr._linalg.matrix_functions import exact_decomposition
from jaxlrr._models.closed_forms import pseudoinverse
from jaxlrr._solution import Report, RobustSolution, Solution, Status
from jaxlrr._solver import admm
from jaxlrr._solver.implicit import optimum
from jaxlrr._solver.loop import Stop, repeat, status_of
from jaxlrr._solver.norms import nuclear_bound, shrink_nuclear
from jaxlrr._solver.problem import Point, Problem, factorise, reduce
from jaxlrr._solver.splitting import Fit, Iterate, Splitting, Start
from jaxlrr._types import Blocks, Data, Dictionary, Scalar

# Steps that reuse one decomposition. After more, its vectors are too stale to help.
_SWEEPS = 5


class _RobustPCA(Splitting):
    """One block, ``D``."""

    has_many_scales = True  # With any error: unlike Z, D has the singular values of the data.

    def start(self, point: Point | None) -> Start:
        """From ``D = X``. If its multiplier ``U V^T`` is feasible, that is the optimum."""
        Y = (self.U * (self.s > 0)) @ self.Vt
        Y *= jnp.max(self.error.excess(Y, self.lam)) <= 1
        # The objective at either extreme is <Y, X>, which gives the size of Y beside that of X.
        objective = jnp.minimum(self.s.sum(), self.lam * self.error.value(self.X))
        mu = jnp.where(objective > 0, divide(8 * objective, jnp.sum(self.X**2)), 1)
        memory = 5 if Y.dtype == jnp.float64 else 0  # It pays only at tight tolerances.
        return Start((self.X - Y / mu,), mu[None], memory=memory)

    def inner_steps(self, T: Blocks, mu: Array, last: Iterate) -> Blocks:
        return admm.steps_in_basis(self, T, mu, last, _SWEEPS)

    def fit(self, T: Blocks, mu: Array, ridge: None) -> Fit:
        D = self.X - self.error.prox(self.X - T[0], self.lam / mu[0])
        return Fit((D,), mu[0] * (D - T[0]))

    def shrink(self, M: Blocks, mu: Array, Q: Array | None = None) -> tuple[Blocks, Array]:
        D, Q = graded.threshold(M[0], 1 / mu[0], Q, differentiable=self.shift is not None)
        return (D,), Q

    def candidates(self, iterate: Iterate) -> list[Blocks]:
        """The data and the thresholded iterate, because ``Z`` needs the exact rank of ``D``.

        The data is within a loose gap even if it has errors, so it serves only when none is found.
        """
        first = jnp.where(jnp.all(iterate.first.blocks[0] == self.X), self.X, iterate.second[0])
        return [(D, self.X - D) for D in (first, iterate.second[0])]

    def regulariser(self, unknowns: Blocks, iterate: Iterate) -> Scalar:
        return nuclear_bound(unknowns[0], iterate.vectors)

    def dual_point(self, iterate: Iterate) -> Data:
        """Project on the dual's two constraints in turn.

        The multiplier meets the spectral bound long after ``D`` is right, and shrinking all of it
        by the excess would cost far more of the dual objective.
        """
        Y = iterate.first.Y - shrink_nuclear(iterate.first.Y, jnp.ones_like(self.lam))[0]
        if self.error.degree == 1:
            return Y - self.error.prox(Y, self.lam)
        return Y if self.missing is None else Y * ~self.missing

    def dual_excess(self, Y: Data) -> Scalar:
        return spectral_excess(Y)

    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """No factorisation enters the bounds, so only the rounding of ``X`` itself counts."""
        radius = self.dual_radius(iterate, objective)
        return eps(self.X) * norm(self.X) * jnp.minimum(radius, len(self.s) ** 0.5)

    def outcome(self, iterate: Iterate) -> Point:
        return Point(iterate.first.blocks, self.X - iterate.first.blocks[0], iterate.first.Y)

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        """This model has no dictionary."""
        return jnp.zeros_like(A)


def _row_space(D: Data) -> Solution:
    """The shape interaction matrix of ``D``, whose zero singular values hold rounding error."""
    data = reduce(D, None, factorise(D, plain=True))
    noise = eps(D) * (6 if D.dtype == jnp.float32 else 256) * norm(data.svd.s)
    clean = pseudoinverse(data._replace(svd=data.svd.without(data.svd.s <= noise)))
    return dataclasses.replace(clean, AV=clean.AV * data.data_unit)


def rpca(problem: Problem, init: Point | None, stop: Stop) -> RobustSolution:
    """Minimise ``||D||_* + lam g(E)`` subject to ``X = D + E``."""
    ((D,), E, Y), report = optimum(_RobustPCA, problem, init, stop)
    clean = _row_space(D)
    return RobustSolution(clean.V, clean.W, clean.AV, E, Y, *report)


def pca(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Keep the strongest directions. The problem's ``lam`` is their number."""
    (U, s, Vt, error, _), rank = problem.data.svd, problem.lam
    kept = jnp.arange(len(s)) < rank
    E, Vt = (U * (s * ~kept)) @ Vt, Vt * kept[:, None]
    status = jnp.where(rank <= len(s), Status.CONVERGED.value, Status.INVALID_INPUT.value)
    wrong = divide(norm(error * ~kept), norm(E))
    report = Report(jnp.sum(E * E), wrong * (2 + wrong), jnp.int32(0), status.astype(jnp.int32))
    return Solution(Vt.T, Vt, U * (s * kept), E, jnp.zeros_like(E), *report)


def lrsc(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Seek a low ``rank(D) + lam g(E)`` subject to ``X = D + E``, by an augmented Lagrangian."""
    X, lam = problem.data.X, problem.lam

    def step(state: tuple) -> tuple[tuple, Scalar]:
        _, E, Y, mu = state
        M = X - E + Y / mu
        # The proximal operator of the rank keeps a singular value whole, or drops it.
        sigma, Q = exact_decomposition(wide(M))
        projector = (Q * (sigma**2 > 2 / mu)) @ Q.T
        D = projector @ M if len(M) == len(Q) else M @ projector
        E = problem.error.prox(X - D + Y / mu, lam / mu)
        misfit = X - D - E
        return (D, E, Y + mu * misfit, 1.1 * mu), divide(norm(misfit), norm(X))

    zero, mu = jnp.zeros_like(X), 2 / jnp.maximum(problem.data.svd.s[0], 1) ** 2
    run = repeat(step, (zero, zero, zero, mu), stop)
    D, _, Y, _ = run.state
    clean = _row_space(D)
    objective = clean.objective + lam * problem.error.value(X - D)
    report = Report(
        objective, jnp.full_like(lam, jnp.inf), run.steps, status_of(run.error, stop.tol)
    )
    return Solution(clean.V, clean.W, clean.AV, X - D, Y, *report)
