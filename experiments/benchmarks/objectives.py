"""Random objectives for `jaxlrr.minimize`, each written both in JAX and in CVXPY.

Run it for the soak: it solves them in float32, and checks each certificate against CVXPY.
"""

import argparse
import collections
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.benchmarks import soak
from experiments.common import table
from jaxlrr import penalties

#: The data is D x N. The unknowns are Z, which is N x N, and S, which is like the data.
D, N = 6, 9

#: Affine maps of the unknowns, for the data ``X``. ``times`` multiplies entry by entry.
MAPS: dict[str, Callable[..., Any]] = {
    "Z": lambda Z, S, X, times: Z,
    "Z.T": lambda Z, S, X, times: Z.T,
    "S": lambda Z, S, X, times: S,
    "X - X Z - S": lambda Z, S, X, times: X - X @ Z - S,
    "differences of Z": lambda Z, S, X, times: Z[:, 1:] - Z[:, :-1],
    "Z - Z.T": lambda Z, S, X, times: Z - Z.T,
    "X Z": lambda Z, S, X, times: X @ Z,
    "some of X - S": lambda Z, S, X, times: times(np.tri(D, N), X - S),
    "two rows of Z": lambda Z, S, X, times: 2 * Z[:2],
}
#: Each penalty, and its value in CVXPY.
PENALTIES: dict[str, tuple[jaxlrr.Penalty, Callable[[Any], Any]]] = {
    "nuclear": (penalties.nuclear, cp.normNuc),
    "l21": (penalties.l21, lambda M: cp.sum(cp.norm(M, axis=0))),
    "l1": (penalties.l1, lambda M: cp.sum(cp.abs(M))),
    "frobenius": (penalties.frobenius, cp.sum_squares),
    "huber": (penalties.huber(0.3), lambda M: 0.09 * cp.sum(cp.huber(M / 0.3)) / 2),
}
#: Constraints on ``Z``, in both forms. The last two are not on the unknown itself.
CONSTRAINTS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], list]]] = {
    "none": (lambda Z: 0, lambda Z: []),
    "box": (lambda Z: penalties.box(0, 0.3)(Z), lambda Z: [Z >= 0, Z <= 0.3]),
    "simplex": (lambda Z: penalties.simplex()(Z), lambda Z: [Z >= 0, cp.sum(Z, 0) == 1]),
    "ball": (lambda Z: penalties.ball(1.0)(Z), lambda Z: [cp.norm(Z, "fro") <= 1]),
    "psd": (lambda Z: penalties.psd(Z), lambda Z: [Z == Z.T, Z >> 0]),
    "hollow": (lambda Z: penalties.equal(0, np.eye(N) > 0)(Z), lambda Z: [cp.diag(Z) == 0]),
    "sums": (lambda Z: penalties.equal(1.0)(Z.sum(0)), lambda Z: [cp.sum(Z, 0) == 1]),
    "trace": (lambda Z: penalties.box(2, None)(jnp.trace(Z)), lambda Z: [cp.trace(Z) >= 2]),
}


class Problem(NamedTuple):
    """The names of each term's penalty and map, and of a constraint, with the data and weights."""

    terms: tuple[tuple[str, str], ...]
    constraint: str
    X: np.ndarray
    weights: np.ndarray

    @property
    def has_certificate(self) -> bool:
        """Whether both unknowns have a norm of their own, and the constraint is on ``Z`` itself."""
        seen = {name for penalty, name in self.terms if penalty in ("nuclear", "l21", "l1")}
        return (
            bool(seen & {"Z", "Z.T"}) and "S" in seen and self.constraint not in ("sums", "trace")
        )

    def solve(self, dtype: type, **options: Any) -> jaxlrr.Minimum:
        def objective(x: tuple, X: Any, weights: Any) -> Any:
            each = enumerate(self.terms)
            terms = (
                weights[i] * PENALTIES[p][0](MAPS[m](*x, X, jnp.multiply)) for i, (p, m) in each
            )
            return sum(terms) + CONSTRAINTS[self.constraint][0](x[0])

        with jax.enable_x64(dtype is np.float64):
            x0: Any = np.zeros((N, N), dtype), np.zeros((D, N), dtype)
            found = jaxlrr.minimize(objective, x0, (self.X, self.weights), **options)
            return jax.device_get(found)

    def value(self, Z: Any, S: Any) -> Any:
        """The objective as an expression of CVXPY."""
        each = zip(self.weights, self.terms, strict=True)
        return sum(w * PENALTIES[p][1](MAPS[m](Z, S, self.X, cp.multiply)) for w, (p, m) in each)

    def optimum(self) -> float:
        """By an interior-point method, or NaN if that fails."""
        Z, S = cp.Variable((N, N)), cp.Variable((D, N))
        problem = cp.Problem(cp.Minimize(self.value(Z, S)), CONSTRAINTS[self.constraint][1](Z))
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return np.nan
        return float(np.asarray(problem.value)) if problem.status == cp.OPTIMAL else np.nan


def generate(model: int, seed: int, kinds: tuple[str, ...] = ("plain",)) -> Problem:
    """The terms of a ``model``, each of which compiles, with data and weights from ``seed``."""
    rng = np.random.default_rng(model)
    maps = [rng.choice(["Z", "Z.T"]), "S", "X - X Z - S", *rng.choice(list(MAPS), rng.integers(3))]
    names = rng.choice(list(PENALTIES), len(maps), p=[0.28, 0.28, 0.28, 0.08, 0.08])
    constraint = rng.choice(list(CONSTRAINTS)) if rng.random() < 0.6 else "none"

    rng = np.random.default_rng([model, seed])
    X = soak.data(rng, rng.choice(kinds), D, N)
    X *= 10 ** rng.uniform(-1, 2) / np.linalg.norm(X, 2)
    terms = tuple((str(penalty), str(name)) for penalty, name in zip(names, maps, strict=True))
    return Problem(terms, str(constraint), X, 10 ** rng.uniform(-1, 0.5, len(terms)))


def tally(problems: Iterable[Problem]) -> collections.Counter[str]:
    """How the float32 solves fared."""
    counts: collections.Counter[str] = collections.Counter()
    for problem in problems:
        found, optimum = problem.solve(np.float32), problem.optimum()
        # The reference is itself good to about 1e-7.
        error = (abs(optimum - float(found.objective)) - 1e-7 * (1 + optimum)) / found.objective
        is_certified = np.isfinite(found.gap)
        outcome = {
            "problems": True,
            "with a reference": np.isfinite(optimum),
            "with a gap": is_certified,
            "false": error > found.gap,
            "converged": found.converged,
            "imprecise": found.status == jaxlrr.Status.IMPRECISE,
            "converged with no gap, 1e-3 off": found.converged & ~is_certified & (error > 1e-3),
        }
        counts.update({name: int(happened) for name, happened in outcome.items()})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=60, help="each is solved on 10 sets of data")
    models = tqdm(range(parser.parse_args().models))
    counts = tally(generate(model, seed, soak.KINDS) for model in models for seed in range(10))
    table("Float32 against CVXPY", list(counts), [list(counts.values())])


if __name__ == "__main__":
    main()
