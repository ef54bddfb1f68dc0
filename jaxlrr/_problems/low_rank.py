"""The models that recover low-rank data ``D``, and take its row space ``V V^T`` as ``Z``."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlrr._engine import admm
from jaxlrr._engine.implicit import optimum
from jaxlrr._engine.loop import Stop, iterate
from jaxlrr._engine.splitting import Fit, Splitting, Start, Trial
from jaxlrr._engine.task import Point, Task, reduce
from jaxlrr._math import graded
from jaxlrr._math.linalg import divide, eps, norm, spectral_norm, wide
from jaxlrr._math.matrix_functions import exact_decomposition
from jaxlrr._math.norms import nuclear_bound, shrink_nuclear
from jaxlrr._problems.closed_forms import pseudoinverse
from jaxlrr._solution import Report, RobustSolution, Solution, Status
from jaxlrr._types import Blocks, Data, Dictionary, Scalar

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
        penalty = jnp.where(objective > 0, divide(8 * objective, jnp.sum(self.X**2)), 1)
        memory = 5 if Y.dtype == jnp.float64 else 0  # It pays only at tight tolerances.
        return Start((self.X - Y / penalty,), penalty[None], memory=memory)

    def swept(self, T: Blocks, penalty: Array, last: Trial) -> Blocks:
        return admm.steps_in_basis(self, T, penalty, last, _SWEEPS)

    def fit(self, T: Blocks, penalty: Array, ridge: None) -> Fit:
        D = self.X - self.error.prox(self.X - T[0], self.lam / penalty[0])
        return Fit((D,), penalty[0] * (D - T[0]))

    def shrink(self, M: Blocks, penalty: Array, Q: Array | None = None) -> tuple[Blocks, Array]:
        D, Q = graded.threshold(M[0], 1 / penalty[0], Q, differentiable=self.shift is not None)
        return (D,), Q

    def candidates(self, trial: Trial) -> list[Blocks]:
        """The data and the thresholded iterate, because ``Z`` needs the exact rank of ``D``.

        The data is within a loose gap even if it has errors, so it serves only when none is found.
        """
        first = jnp.where(jnp.all(trial.first.blocks[0] == self.X), self.X, trial.second[0])
        return [(D, self.X - D) for D in (first, trial.second[0])]

    def regulariser(self, unknowns: Blocks, trial: Trial) -> Scalar:
        return nuclear_bound(unknowns[0], trial.vectors)

    def dual_point(self, trial: Trial) -> Data:
        """Project on the dual's two constraints in turn.

        The multiplier meets the spectral bound long after ``D`` is right, and shrinking all of it
        by the excess would cost far more of the dual objective.
        """
        Y = trial.first.Y - shrink_nuclear(trial.first.Y, jnp.ones_like(self.lam))[0]
        if self.error.degree == 1:
            return Y - self.error.prox(Y, self.lam)
        return Y if self.missing is None else Y * ~self.missing

    def dual_excess(self, Y: Data) -> Scalar:
        return spectral_norm(Y)

    def rounding(self, trial: Trial, objective: Scalar) -> Scalar:
        """No factorisation enters the bounds, so only the rounding of ``X`` itself counts."""
        radius = self.error.dual_radius(self.X, self.lam, objective)
        return eps(self.X) * norm(self.X) * jnp.minimum(radius, len(self.s) ** 0.5)

    def outcome(self, trial: Trial) -> Point:
        return Point(trial.first.blocks, self.X - trial.first.blocks[0], trial.first.Y)

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        """This model has no dictionary."""
        return jnp.zeros_like(A)


def _row_space(D: Data) -> Solution:
    """The shape interaction matrix of ``D``, whose zero singular values hold rounding error."""
    data = reduce(D, rough=True)
    noise = eps(D) * (6 if D.dtype == jnp.float32 else 256) * norm(data.svd.s)
    clean = pseudoinverse(data._replace(svd=data.svd.without(data.svd.s <= noise)))
    return dataclasses.replace(clean, AV=clean.AV * data.data_unit)


def rpca(task: Task, init: Point | None, stop: Stop) -> RobustSolution:
    """Minimise ``||D||_* + lam g(E)`` subject to ``X = D + E``."""
    ((D,), E, Y), report = optimum(_RobustPCA, task, init, stop)
    clean = _row_space(D)
    return RobustSolution(clean.V, clean.W, clean.AV, E, Y, *report)


def pca(task: Task, init: Point | None, stop: Stop) -> Solution:
    """Keep the strongest directions. The task's ``lam`` is their number."""
    (U, s, Vt, error, _), rank = task.data.svd, task.lam
    kept = jnp.arange(len(s)) < rank
    E, Vt = (U * (s * ~kept)) @ Vt, Vt * kept[:, None]
    status = jnp.where(rank <= len(s), Status.CONVERGED.value, Status.INVALID_INPUT.value)
    wrong = divide(norm(error * ~kept), norm(E))
    report = Report(jnp.sum(E * E), wrong * (2 + wrong), jnp.int32(0), status.astype(jnp.int32))
    return Solution(Vt.T, Vt, U * (s * kept), E, jnp.zeros_like(E), *report)


def lrsc(task: Task, init: Point | None, stop: Stop) -> Solution:
    """Seek a low ``rank(D) + lam g(E)`` subject to ``X = D + E``, by an augmented Lagrangian."""
    X, lam = task.data.X, task.lam

    def step(state: tuple) -> tuple[tuple, Scalar]:
        _, E, Y, mu = state
        M = X - E + Y / mu
        # The proximal operator of the rank keeps a singular value whole, or drops it.
        sigma, Q = exact_decomposition(wide(M))
        projector = (Q * (sigma**2 > 2 / mu)) @ Q.T
        D = projector @ M if len(M) == len(Q) else M @ projector
        E = task.error.prox(X - D + Y / mu, lam / mu)
        misfit = X - D - E
        return (D, E, Y + mu * misfit, 1.1 * mu), divide(norm(misfit), norm(X))

    zero, mu = jnp.zeros_like(X), 2 / jnp.maximum(task.data.svd.s[0], 1) ** 2
    (D, _, Y, _), _, iterations, status = iterate(step, (zero, zero, zero, mu), stop)
    clean = _row_space(D)
    objective = clean.objective + lam * task.error.value(X - D)
    report = Report(objective, jnp.full_like(lam, jnp.inf), iterations, status)
    return Solution(clean.V, clean.W, clean.AV, X - D, Y, *report)
