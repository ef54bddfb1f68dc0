"""The constraint of `jaxlrr.minimize`: block i is ``K_i x + b_i``, for the same unknowns ``x``.

The problem is ``min sum_i f_i(K_i x + b_i)``. JAX finds ``K`` and ``b`` by linearising the terms'
arguments. The first step is a least-squares problem in ``x``, for conjugate gradients.

Multipliers ``y_i`` give a lower bound if ``sum_i K_i^T y_i = 0``. Those of an iterate leave a small
remainder. The multiplier of a norm may be anything that is short enough. So if its ``K_i^T K_i`` is
diagonal, as for a norm of one unknown, it can change to cancel that remainder in the entries of its
argument. There is a certificate if such norms cover every entry of the unknowns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxlrr._backend.derivatives import linear_solve, link_arrays, stop_gradient
from jaxlrr._backend.engine import cond, for_each, in_numpy, varying_alike, xp
from jaxlrr._backend.types import Blocks, Scalar, static, structure
from jaxlrr._linalg.basics import divide, eps, finite, norm, pseudorandom_like
from jaxlrr._linalg.decompositions import conjugate_gradients
from jaxlrr._minimize.preconditioner import Preconditioner, Sides, inverse_of, sides_of
from jaxlrr._solver.admm import difference, lengths_of, scale_blocks
from jaxlrr._solver.custom import Custom
from jaxlrr._solver.loop import inner
from jaxlrr._solver.model import (
    Candidate,
    Certificate,
    Constraint,
    Dual,
    FirstStep,
    Iterate,
    Model,
    Start,
    lower_bound,
    objective_at,
)
from jaxlrr._solver.status import Status
from jaxlrr._solver.terms import Norm, Nuclear, Term

# A step cuts the residual of its linear system by this factor, and the next starts from there. But
# without a certificate, only an exact step shows that no direction has been left behind.
_REDUCTION = 0.01
# A constraint that is broken by no more than this many eps counts as met: a projection rounds so.
_MET = 32
# Scaling by this and back changes how a product rounds, and so shows how much it does.
_ODD = 0.7853981
# Constraints contradict each other once breaking them costs this many times the objective.
_CONTRADICTION = 1e4


class Action(NamedTuple):
    """How one term acts on one of the unknowns."""

    sides: Sides  # Of K^T K, for the preconditioner.
    gain: Scalar  # The mean of its eigenvalues.
    diagonal: Array  # K^T K, if the term's whole K^T K is diagonal, and otherwise zero.


@structure
class Objective:
    """The problem of `jaxlrr.minimize`."""

    terms: tuple[Term, ...]
    arguments: Partial  # From the unknowns to the argument of each term. It is affine.
    x0: Blocks
    uses: tuple[tuple[int, ...], ...] = static()  # For each term, the unknowns in its argument.
    # `analyse` adds these three, which have an entry for each term.
    actions: tuple[dict[int, Action], ...] = ()  # On each of the unknowns in its argument.
    sizes: Any = None  # A guess at the length of its argument.
    y_sizes: Any = None  # A guess at the length of its multiplier.
    is_linearised: bool = static(default=False)

    def whole_map(self) -> tuple[Any, Callable, Callable]:
        """The `linear_part` of all the terms. JAX finds it, so NumPy needs it written out."""
        return linear_part(lambda x: self.arguments(*x), self.x0)

    def own_map(self, i: int, unknowns: tuple[int, ...]) -> tuple[Any, Callable, Callable]:
        """Likewise for term ``i``, as a function of a dictionary of some of the unknowns."""

        def argument(part: dict[int, Array]) -> Array:
            return self.arguments(*(part.get(u, 0 * x) for u, x in enumerate(self.x0)))[i]

        return linear_part(argument, {u: self.x0[u] for u in unknowns})


class Found(NamedTuple):
    """The solution."""

    x: Blocks
    y: Blocks  # The multiplier of each term.
    residual: Scalar  # The greatest relative violation of a constraint.


class _WarmStart(NamedTuple):
    x: Blocks
    mu: Array  # For which the preconditioners were made.
    preconditioners: tuple[Preconditioner, ...]  # One for each unknown.
    decrease: Scalar  # By how much the last step lowered the sum of squares that it minimises.


def objective_model(problem: Objective) -> Model:
    """``min sum_i f_i(K_i x + b_i)``."""
    return Model(problem.terms, AffineMaps(problem))


def _is_norm(term: Term) -> bool:
    """Whether the term allows any multiplier that is short enough, and charges nothing for it."""
    return isinstance(term, Nuclear) or (isinstance(term, Norm) and term.g.degree == 1)


def linear_part(function: Callable[[Any], Any], x: Any) -> tuple[Any, Callable, Callable]:
    """``b``, ``K`` and ``K^T``, for the affine ``function(x) = K x + b``."""
    b, K = jax.linearize(function, jax.tree.map(xp.zeros_like, x))
    transpose = jax.linear_transpose(K, x)
    return b, K, lambda y: transpose(y)[0]


def analyse(problem: Objective, sides: list[Sides] | None = None) -> Objective:
    """Find how each term acts on the unknowns, and the units of its argument and its value.

    A model with one unknown may know the ``sides`` of each term better than a probe can find them.
    """
    given = stop_gradient(problem)
    actions = tuple(_actions(given, i, sides and sides[i]) for i in range(len(given.terms)))
    gains = xp.array(
        [[x[u].gain ** 0.5 if u in x else 0 for u in range(len(given.x0))] for x in actions],
        given.x0[0].dtype,
    )

    # The data enters through the b_i and the constraints. Estimate ||x|| as ||b_i|| / ||K_i||, and
    # then ||K_j x|| for the terms with no data. A second round reaches the unknowns in only those.
    zero = jax.tree.map(xp.zeros_like, given.x0)
    pairs = list(zip(given.terms, given.arguments(*zero), strict=True))
    sizes = xp.stack([norm(b - term.nearest_feasible(0 * b)) for term, b in pairs])
    for _ in range(2):
        of_unknowns = divide(sizes[:, None], gains).max(0)
        sizes = xp.where(sizes > 0, sizes, norm(gains * of_unknowns, 1))
    sizes = xp.where(sizes > 0, sizes, xp.where(gains.max(1) > 0, gains.max(1), 1))

    # A multiplier is about as long as its term's value over its argument's length. A constraint
    # has no value, so it takes the others' mean.
    noise = [pseudorandom_like(b) / norm(pseudorandom_like(b)) for _, b in pairs]
    each = zip(given.terms, noise, sizes, strict=True)
    values = finite(
        xp.stack([term.value(term.nearest_feasible(size * x)) for term, x, size in each])
    )
    mean = xp.where(values.max() > 0, values.sum() / xp.sum(values > 0), 1)
    y_sizes = xp.where(values > 0, values, mean) / sizes
    return dataclasses.replace(problem, actions=actions, sizes=sizes, y_sizes=y_sizes)


def _actions(problem: Objective, i: int, sides: Any) -> dict[int, Action]:
    def normal(x: dict[int, Array]) -> dict[int, Array]:
        _, K, transpose = problem.own_map(i, tuple(x))
        return transpose(K(x))

    x = {u: problem.x0[u] for u in problem.uses[i]}
    if not x:
        return {}
    # Unknowns of one shape must get different probes.
    probes = {u: pseudorandom_like(x[u], seed=u) for u in x}
    diagonals, images = normal(jax.tree.map(xp.ones_like, x)), normal(probes)
    misses = [
        xp.abs(images[u] - diagonals[u] * probes[u]) - 64 * eps(x[u]) * diagonals[u] for u in x
    ]
    is_diagonal = xp.stack([miss.max() for miss in misses]).max() <= 0

    def action(u: int) -> Action:
        def own(part: Array) -> Array:
            return normal({u: part})[u]

        gain = xp.sum(probes[u] * own(probes[u])) / xp.sum(probes[u] ** 2)
        return Action(sides or sides_of(own, x[u]), xp.maximum(gain, 0), diagonals[u] * is_diagonal)

    return {u: action(u) for u in x}


class AffineMaps(Constraint):
    """There is a block for each term. A `Candidate` holds the unknowns after those."""

    mu_rule = "bounded changes"

    def __init__(self, problem: Objective) -> None:
        self.problem, self.actions = problem, problem.actions
        self.terms: tuple[Any, ...] = problem.terms
        self.b, self.K, self.transpose = problem.whole_map()
        self.norms = {i: term for i, term in enumerate(self.terms) if _is_norm(term)}
        self.customs = {i: x for i, x in enumerate(self.terms) if isinstance(x, Custom)}

    def blocks_at(self, x: Blocks) -> Blocks:
        """``K x + b``."""
        return jax.tree.map(xp.add, self.K(x), self.b)

    def start(self, point: None) -> Start:
        x, mu = self.problem.x0, 2 * self.problem.y_sizes / self.problem.sizes
        # No mu is zero, so the first step makes the preconditioners.
        shapes = None if in_numpy() else jax.eval_shape(self._preconditioners, mu)
        blank = jax.tree.map(xp.zeros_like, shapes)
        # Zero says nothing of the solution, so then start from where each term is least.
        is_cold = ~xp.stack([xp.any(part) for part in x]).any()
        each = zip(self.terms, self.blocks_at(x), strict=True)
        T = tuple(xp.where(is_cold, term.nearest_feasible(0 * z), z) for term, z in each)
        return Start(T, mu, _WarmStart(x, 0 * mu, blank, 0 * mu[0]))

    def _preconditioners(self, mu: Array) -> tuple[Preconditioner, ...]:
        def of_unknown(u: int) -> Preconditioner:
            terms = [i for i, actions in enumerate(self.actions) if u in actions]
            sides = (self.actions[i][u].sides for i in terms)
            return inverse_of(
                jax.tree.map(lambda *x: sum(scale_blocks(x, mu[xp.array(terms)])), *sides)
            )

        return tuple(map(of_unknown, range(len(self.problem.x0))))

    def first_step(self, T: Blocks, mu: Array, warm_start: _WarmStart) -> FirstStep:
        """Minimise ``sum_i mu_i ||K_i x + b_i - T_i||^2``, starting from the last ``x``."""
        x, last_mu, preconditioners, _ = stop_gradient(warm_start)
        if not self.problem.is_linearised:
            renew = functools.partial(self._preconditioners, stop_gradient(mu))
            preconditioners = cond(
                xp.any(mu != last_mu), lambda: varying_alike(renew()), lambda: preconditioners
            )

        def precondition(residual: Blocks) -> Blocks:
            return tuple(map(Preconditioner.__call__, preconditioners, residual))

        solve = functools.partial(conjugate_gradients, precondition, inner)
        in_full = eps(mu) ** 0.8
        exactly = functools.partial(solve, in_full)
        as_needed = functools.partial(solve, xp.where(self._is_covered(), _REDUCTION, in_full))
        offsets = difference(T, self.blocks_at(x))
        dx = linear_solve(
            lambda dx: self.transpose(scale_blocks(self.K(dx), mu)),
            link_arrays(self.transpose(scale_blocks(offsets, mu))),
            solve=exactly if self.problem.is_linearised else as_needed,
            transpose_solve=exactly,
            symmetric=True,
        )
        # In this form the multipliers round on their own scale, and not on that of the data.
        changes = self.K(dx)
        moves = difference(changes, offsets)
        decrease = mu @ lengths_of(stop_gradient(changes)) ** 2
        warm_start = _WarmStart(jax.tree.map(xp.add, x, dx), mu, preconditioners, decrease)
        return FirstStep(jax.tree.map(xp.add, T, moves), scale_blocks(moves, mu), warm_start)

    def greatest_mu(self, multipliers: Blocks) -> Array:
        """A step adds ``mu`` times the rounding of ``b`` to a multiplier. Keep that under 1%.

        On clean data the error is zero, and the rule for ``mu`` would raise it without end.
        """
        ratio = divide(lengths_of(multipliers), lengths_of(self.b))
        return xp.where(ratio > 0, 0.01 * ratio / eps(ratio), xp.inf)

    def candidates(self, iterate: Iterate) -> list[Candidate]:
        """Two guesses at ``x``: from the norms' proxes, which have exact zeros, and ``first``.

        Any constraint on an unknown itself is then met by its projection.
        """
        first = from_norms = iterate.first.warm_start.x
        for i in reversed(self.norms):
            from_norms = self._with_block(from_norms, i, iterate.second[i], self._share(i) > 0)
        found = []
        for x in (from_norms, first):
            for i, term in self.customs.items():
                x = self._with_block(
                    x, i, term.nearest_feasible(self.blocks_at(x)[i]), term.confines
                )
            # A caller's value need be right only where its constraint holds.
            blocks = [
                term.nearest_feasible(z)
                for term, z in zip(self.terms, self.blocks_at(x), strict=True)
            ]
            found.append(Candidate((*blocks, *x), self._violation(x) <= _MET * eps(x[0])))
        return found

    def _with_block(self, x: Blocks, i: int, block: Array, only_if: Scalar) -> Blocks:
        """The unknowns that give term ``i`` this argument, if its ``K^T K`` is diagonal."""
        b, _, transpose = self.problem.own_map(i, self.problem.uses[i])
        changed = list(x)
        for u, image in transpose(block - b).items():
            diagonal = self.actions[i][u].diagonal
            changed[u] = xp.where(only_if & (diagonal > 0), divide(image, diagonal), x[u])
        return tuple(changed)

    def _usual_entries(self, x: Blocks) -> Blocks:
        """The size of each entry of each term's argument, if nothing in it cancelled."""
        lengths = (sum(a.gain**0.5 * norm(x[u]) for u, a in own.items()) for own in self.actions)
        pairs = zip(self.b, lengths, strict=True)
        return tuple(xp.maximum(xp.abs(b), length / b.size**0.5) for b, length in pairs)

    def _violation(self, x: Blocks) -> Scalar:
        """The greatest relative distance of an argument from its term's constraint.

        Each entry is measured on its own scale, so that one huge bound cannot hide the others.
        """
        blocks, worst = self.blocks_at(x), xp.zeros((), x[0].dtype)
        for i, term in self.customs.items():
            nearest = term.nearest_feasible(blocks[i])
            sizes = xp.maximum(xp.abs(nearest), self._usual_entries(x)[i])
            worst = xp.maximum(worst, norm(divide(blocks[i] - nearest, sizes)) / sizes.size**0.5)
        return worst

    def dual(self, iterate: Iterate) -> Dual:
        """The better of two dual points: with the norms' multipliers from either step.

        Those of the proxes are short enough, but ``K^T`` magnifies their rounding. Those of the
        first step nearly cancel, but may be too long. Other terms must keep their subgradients.
        """
        from_proxes = tuple(map(iterate.subgradient, range(len(self.terms))))
        conjugates = sum(
            term.conjugate_at(from_proxes[i], iterate.second[i]) for i, term in self.customs.items()
        )

        def dual_point(use_first: Scalar) -> tuple[Dual, Scalar]:
            y = list(from_proxes)
            for i in set(range(len(y))) - set(self.customs):
                y[i] = xp.where(use_first, iterate.first.multiplier[i], y[i])
                y[i] = y[i] * (self.terms[i].weight > 0)  # With no weight, only zero is allowed.
            cancelling = self._cancelling(tuple(y))
            dual = Dual(cancelling, cancelling, inner(cancelling, self.b) - conjugates)
            return dual, lower_bound(Model(self.terms, self), dual)[0]

        duals, bounds = for_each(dual_point, xp.array([False, True]))
        return jax.tree.map(lambda x: x[xp.argmax(bounds)], duals)

    def _share(self, i: int) -> Scalar:
        """How much of the remainder this norm cancels. A longer multiplier has more room."""
        is_diagonal = xp.array([action.diagonal.any() for action in self.actions[i].values()])
        can_cancel = is_diagonal.any() & (self.terms[i].weight > 0)
        return can_cancel * (self.problem.y_sizes[i] / self.problem.y_sizes.max()) ** 2

    def _coverage(self) -> Blocks:
        """The sum of ``share K^T K`` over the norms. It is zero in entries that none covers."""
        totals = list(jax.tree.map(xp.zeros_like, self.problem.x0))
        for i in self.norms:
            for u, action in self.actions[i].items():
                totals[u] = totals[u] + self._share(i) * action.diagonal
        return tuple(totals)

    def _is_covered(self) -> Scalar:
        """Whether norms cover every entry of the unknowns, so that the dual point is feasible."""
        return xp.stack([xp.all(x > 0) for x in self._coverage()]).all()

    def _cancelling(self, y: Blocks) -> Blocks:
        """Change the norms' multipliers so that ``K^T y = 0``, in the entries that they cover."""
        changes = self.K(jax.tree.map(divide, self.transpose(y), self._coverage()))
        return tuple(
            G - self._share(i) * changes[i] if i in self.norms else G for i, G in enumerate(y)
        )

    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """An error in ``K x + b`` costs its product with ``y``, and one in ``K^T y`` with ``x``."""
        x, y = iterate.first.warm_start.x, iterate.first.multiplier

        primal = jax.tree.map(
            lambda error, b: error + eps(b) * xp.abs(b), _rounding_in(self.K, x), self.b
        )
        products = zip((*primal, *_rounding_in(self.transpose, y)), (*y, *x), strict=True)
        cost = xp.stack([xp.sum(error * xp.abs(other)) for error, other in products]).sum()
        # A constraint is met, and its subgradient is known, only to within rounding.
        for i, term in self.customs.items():
            unmet = _MET * term.confines * xp.sum(self._usual_entries(x)[i] * xp.abs(y[i]))
            cost = cost + eps(cost) * (unmet + iterate.mu[i] * norm(iterate.second[i]) ** 2 / 8)
        return cost

    def verdict(self, certificate: Certificate, iterate: Iterate, tol: Scalar) -> Certificate:
        """Without both bounds, stop on the residuals. Also stop when steps can no longer help."""
        candidates = self.candidates(iterate)
        is_feasible = xp.stack([candidate.is_feasible for candidate in candidates]).any()
        has_gap = is_feasible & self._is_covered()
        violation = self._violation(candidates[0].blocks[len(self.terms) :]) * ~is_feasible
        residuals = lengths_of(difference(iterate.second, iterate.first.blocks))
        error = xp.maximum(violation, self._residual_error(iterate, certificate.objective))
        error = xp.where(has_gap, certificate.error, error)

        # If constraints contradict each other, their multipliers grow without end.
        usual = xp.maximum(certificate.objective, self.problem.y_sizes @ self.problem.sizes)
        cost_of_residuals = residuals @ lengths_of(iterate.first.multiplier)
        is_infeasible = (violation > tol) & (cost_of_residuals > _CONTRADICTION * usual)

        # Once the residuals are mere rounding, no step can help. With no gap to fall back on,
        # that rounding is measured, and the first step too must have come to rest.
        x, *_, decrease = iterate.first.warm_start
        usual_entries = self._usual_entries(x)
        bound = 2 * eps(tol) * (lengths_of(usual_entries) + lengths_of(iterate.T))
        noise = eps(tol) * (lengths_of(self.b) + lengths_of(iterate.T))
        noise = noise + lengths_of(_rounding_in(self.K, x))
        is_at_rest = decrease <= xp.maximum(tol * certificate.objective / 2, iterate.mu @ noise**2)
        is_stalled = xp.all(residuals <= xp.where(has_gap, bound, noise)) & (has_gap | is_at_rest)
        # No relative error is small at an optimum of zero. But no term is below zero, either, and
        # here each is zero but for the rounding of its own argument.
        each = zip(self.terms, candidates[1].blocks, usual_entries, iterate.vectors, strict=False)
        is_zero = violation <= tol
        for term, z, entries, Q in each:
            rounding = term.nearest_feasible(_MET * eps(tol) * entries * pseudorandom_like(z))
            is_zero = is_zero & (term.value(z, Q) <= term.value(rounding, Q))
        is_imprecise = is_stalled & (error > tol) & (has_gap | ~is_zero)

        return certificate._replace(
            gap=xp.where(has_gap, certificate.gap, xp.inf),
            error=xp.where(is_infeasible | is_stalled, 0, error),
            status=xp.select(
                [is_infeasible, is_imprecise, has_gap],
                [int(Status.INFEASIBLE), int(Status.IMPRECISE), certificate.status],
                int(Status.CONVERGED),
            ),
        )

    def _residual_error(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """What stands for the relative gap where there is none.

        The two steps differ by the primal residual, and their multipliers by the dual one. Each is
        weighed by the other variable, which gives it the unit of the objective. The result's own
        ``objective`` must also agree with that of the proxes, and the first step must have little
        left to gain.
        """
        _, mu, (first, y, warm_start), second, vectors = iterate
        total = lengths_of(difference(second, first)) @ (lengths_of(y) + mu * lengths_of(second))
        total = total + xp.abs(objective - objective_at(self.terms, second, vectors))
        total = total + warm_start.decrease
        scale = xp.maximum(inner(*jax.tree.map(xp.abs, (second, y))), objective)
        return xp.where(total == 0, 0, total / scale) + eps(total)

    def solution(self, blocks: Blocks, Y: Blocks) -> Found:
        x = blocks[len(self.terms) :]
        return Found(x, Y, stop_gradient(self._violation(stop_gradient(x))))

    def linearised(self, point: Found, slack: Scalar) -> tuple[Objective, Blocks]:
        """A change enters through ``K``, ``b`` and the terms. Use full SVDs and exact steps."""
        terms = tuple(
            dataclasses.replace(term, decomposition="exact") if isinstance(term, Nuclear) else term
            for term in self.terms
        )
        return dataclasses.replace(self.problem, terms=terms, is_linearised=True), ()

    def first_solution(self, iterate: Iterate) -> Found:
        first = iterate.first
        return Found(first.warm_start.x, first.multiplier, xp.zeros_like(iterate.mu[0]))

    def lagrangian(self, point: Found, iterate: Iterate) -> Scalar:
        total = inner(point.y, self.blocks_at(point.x))
        for i, term in enumerate(self.terms):
            if isinstance(term, Custom):
                total = total + term.envelope(
                    iterate.reflected[i], iterate.second[i], iterate.mu[i]
                )
            else:
                total = total + term.value(iterate.second[i], iterate.vectors[i])
        return total


def _rounding_in(linear: Callable[[Blocks], Blocks], v: Blocks) -> Blocks:
    """The rounding in each entry of ``linear(v)``, by doing it again at another scale."""
    again = linear(jax.tree.map(lambda v: _ODD * v, v))
    return jax.tree.map(lambda a, b: xp.abs(a / _ODD - b), again, linear(v))
