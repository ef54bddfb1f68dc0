"""Solve generated problems in float32, and check each certificate against float64.

The two runs bracket the same optimum, so a certificate is false if the brackets do not meet. The
float64 bracket is recomputed here in NumPy, from the primal and the dual point alone.
"""

import argparse
import collections
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments import errors
from experiments.common import motion_sequences, on_host, table
from jaxlrr._lrr.arguments import check_arguments, dispatch_checked
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Route, choose_route

#: A plain call on these problems would run in NumPy, so XLA must be asked for.
ENGINES = "numpy", "xla"
# Each shape and each set of options compiles, so there are few.
SHAPES = (12, 30), (24, 32), (22, 100), (60, 28)
#: These are solved in passes.
LONG = (12, 9000), (24, 12_000)
#: These are first solved in a few directions.
LARGE = (600, 900), (900, 600)
KINDS = "plain", "conditioned", "features", "samples", "offset", "duplicates", "spikes", "clean"
#: Single entries that dwarf the rest, as files use to mark their gaps.
FILLS = ("fill",)
SETTINGS = [
    {"error": error, **extra}
    for error in ("l21", "l1", "frobenius")
    for extra in ({}, {}, {}, {"dictionary": True}, {"noise": True})
]
#: The terms that the solver knows only by their prox. `generate` draws their parameters.
TERMS = [
    {"error": "huber"},
    {"error": "groups"},
    {"error": "pinball"},
    {"error": "elastic", "dictionary": True},
    {"error": "l21", "affine": True},
    {"error": "l21", "kernel": True},
]


class Problem(NamedTuple):
    """Data with the options of `solve`, and what kind it is."""

    X: np.ndarray
    lam: float
    options: dict[str, Any]
    kind: str = "plain"
    inside: bool = True  # Whether lam lies within the useful range.


def data(rng: np.random.Generator, kind: str, d: int, n: int) -> np.ndarray:
    """Three subspaces with noise, made awkward in one way."""
    X = np.hstack([rng.normal(size=(d, 3)) @ rng.normal(size=(3, n)) for _ in range(3)])[:, ::3]
    X += (kind != "clean") * 10 ** rng.uniform(-3, 0) * rng.normal(size=X.shape)
    if kind == "conditioned":
        U, s, Vt = np.linalg.svd(X, full_matrices=False)
        X = (U * np.geomspace(1, 10 ** -rng.uniform(2, 9), len(s))) @ Vt
    elif kind == "features":
        X *= 10 ** rng.uniform(0, 6, (d, 1))
    elif kind == "samples":
        X *= 10 ** rng.uniform(0, 6, n)
    elif kind == "offset":
        X += 10 ** rng.uniform(1, 5)
    elif kind == "duplicates":
        X = X[:, rng.integers(n // 2, size=n)]
    elif kind == "spikes":
        X += (rng.random(X.shape) < 0.03) * 10 ** rng.uniform(0, 5) * rng.normal(size=X.shape)
    elif kind == "fill":
        X[rng.integers(d), rng.integers(n)] = rng.choice([-1, 1]) * 10 ** rng.uniform(6, 30)
    return X * 10 ** rng.uniform(-4, 4)


def useful_range(X: np.ndarray, A: np.ndarray, error: str) -> tuple[float, float]:
    """The ends of `jaxlrr.lam_range` for any norm and dictionary, down to 1e-9 of the norm."""
    U, s, _ = np.linalg.svd(A, full_matrices=False)
    U, s = U[:, s > 1e-9 * s[0]], s[s > 1e-9 * s[0], None]
    left, _, right = np.linalg.svd(U.T @ X / s, full_matrices=False)
    Y = U @ (left @ right / s)
    slope, high = {
        "l21": (X / np.linalg.norm(X, axis=0), np.linalg.norm(Y, axis=0).max()),
        "l1": (np.sign(X), np.abs(Y).max()),
        "frobenius": (2 * X, 4 / s.min() ** 2 * np.linalg.norm(A) / np.linalg.norm(X)),
    }[error]
    return 1 / np.linalg.norm(np.linalg.qr(A.T, "r") @ slope, 2), high


def generate(
    seed: int, shapes: Any = SHAPES, settings: Any = SETTINGS, kinds: Any = KINDS
) -> Problem:
    """One problem. Half hold float32 numbers, and half must be rounded to them on the way in."""
    rng = np.random.default_rng(seed)
    (d, n), options = shapes[rng.integers(len(shapes))], dict(settings[rng.integers(len(settings))])
    kind, dtype = str(rng.choice(kinds)), (np.float32, np.float64)[rng.integers(2)]
    X = A = data(rng, kind, d, n).astype(dtype).astype(float)
    if "dictionary" in options:
        atoms = (
            X[:, rng.permutation(n)[: n - 6]] if rng.random() < 0.5 else data(rng, kind, d, n - 6)
        )
        A = options["dictionary"] = atoms.astype(dtype).astype(float)
    if "noise" in options:
        options["noise"] = 10 ** rng.uniform(-4, -0.3) * np.linalg.norm(X)
    if options.pop("kernel", False):
        X = A = errors.gaussian_features(X).astype(dtype).astype(float)
    name, weight = options["error"], 1.0
    if name in errors.ERRORS:
        options["error"], name, weight = errors.drawn(name, rng, X)
    # The values of lam that a user would try are those for the data without its fill values.
    plain = [M * (kind != "fill" or np.abs(M) < 1e5 * np.median(np.abs(M))) for M in (X, A)]
    low, high = useful_range(plain[0], plain[1], name)
    place = rng.uniform(-0.15, 1.15)
    return Problem(X, weight * low * (high / low) ** place, options, kind, 0 <= place <= 1)


def solved(problem: Problem, x64: bool, engine: str = "numpy", **more: Any) -> jaxlrr.Solution:
    """The solution in float64 on the host, or in float32: by XLA, on JAX's default device."""
    options = problem.options | more
    with on_host() if x64 else jax.enable_x64(False):
        if isinstance(options["error"], errors.Error):
            options["error"] = options["error"].penalty
        checked = check_arguments(problem.X, problem.lam, **options)
        return jax.device_get(dispatch_checked(driver.solve, checked, compiled=engine == "xla"))


def bracket(problem: Problem) -> tuple[float, float]:
    """Bounds on the optimum, from a float64 solution but not from its own report."""
    (X, lam, options, *_), sol = problem, solved(problem, True, max_iter=2000)
    A, error, noise = options.get("dictionary", X), options["error"], options.get("noise", 0)
    g = error if isinstance(error, errors.Error) else errors.NORMS[error]
    V, W, Y, multiplier = np.asarray(sol.V), np.asarray(sol.W), np.asarray(sol.dual), 0.0
    Y = Y / g.excess(Y / lam)
    # These have the singular values of Z and of A^T Y, and are small even if the data is long.
    Z, AtY = np.linalg.qr(V)[1] @ W, np.linalg.qr(A.T)[1] @ Y
    rest = X - (A @ V) @ W - sol.E
    if options.get("affine"):
        Z = V @ W
        Z += (1 - Z.sum(0)) / len(Z)
        row = errors.affine_multiplier(A.T @ Y, Z)
        AtY, rest, multiplier = A.T @ Y + row, X - A @ Z - sol.E, row.sum()
    E = sol.E + rest * max(0, 1 - noise / max(np.linalg.norm(rest), 1e-300))
    excess = max(1, np.linalg.norm(AtY, 2))
    lower = (np.sum(X * Y) + multiplier - noise * np.linalg.norm(Y)) / excess
    lower -= lam * g.conjugate(Y / excess / lam)
    return float(lower), float(np.linalg.norm(Z, "nuc") + lam * g.value(E))


def check(problem: Problem, engine: str) -> dict[str, bool]:
    """How the float32 solve fared."""
    sol = solved(problem, False, engine)
    lower, upper = bracket(problem)

    def is_false(result: Any) -> bool:
        objective = float(result.objective)
        outside = max(lower - objective, objective - upper) - 1e-7 * upper  # Less lam's rounding.
        return outside > float(result.gap) * objective

    converged = int(sol.status) == jaxlrr.Status.CONVERGED
    outcome = {
        "problems": True,
        "false": is_false(sol),
        "bracketed to 1e-5": upper - lower <= 1e-5 * upper,
        "inside": problem.inside,
        "converged inside": problem.inside and converged,
        "imprecise inside": problem.inside and int(sol.status) == jaxlrr.Status.IMPRECISE,
    }
    if choose_route(problem.X.shape) is Route.RESTRICTED:
        outcome["restricted"] = not np.any(sol.V[:, len(sol.W) // 2 :])
    if problem.X.shape in LONG:  # No other method finishes for fit, so it shows the passes alone.
        with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
            model = jax.device_get(jaxlrr.fit(problem.X, problem.lam))
        outcome["false"] |= is_false(model)
        outcome["fit converged inside"] = problem.inside and bool(model.converged)
        outcome["fit imprecise inside"] = problem.inside and model.status == jaxlrr.Status.IMPRECISE
    return outcome


def tally(problems: Iterable[Problem], engine: str) -> dict[str, collections.Counter[str]]:
    """The counts of each outcome, for all the problems and for each sort."""
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for problem in problems:
        outcome = {name: int(happened) for name, happened in check(problem, engine).items()}
        extras = [name for name in ("dictionary", "noise", "affine") if name in problem.options]
        error = getattr(problem.options["error"], "name", problem.options["error"])
        for group in ("all", problem.kind, error, *extras):
            counts[group].update(outcome)
    return counts


def motions() -> Iterator[Problem]:
    """Hopkins155, whose condition numbers reach 7e6, at 90% of the way along its range of lam."""
    for X, _ in motion_sequences().values():
        low, high = useful_range(X, X, "l21")
        yield Problem(X, low * (high / low) ** 0.9, {"error": "l21"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--motions", action="store_true", help="check Hopkins155 instead")
    parser.add_argument("--terms", action="store_true", help="check the other errors instead")
    parser.add_argument("--long", action="store_true", help="check the solver for long data")
    parser.add_argument("--large", action="store_true", help="check that for large data")
    parser.add_argument("--fills", action="store_true", help="put a fill value in each problem")
    arguments = parser.parse_args()
    shapes = LONG if arguments.long else LARGE if arguments.large else SHAPES
    settings = TERMS if arguments.terms else SETTINGS if shapes == SHAPES else SETTINGS[:1]
    seeds = range(arguments.first, arguments.first + arguments.count)
    kinds = FILLS if arguments.fills else KINDS

    def program(seed: int) -> tuple:
        X, _, options, *_ = generate(seed, shapes, settings, kinds)
        return X.shape, sorted(options), getattr(options["error"], "name", options["error"])

    # jaxlrr keeps only its last few programs, so the problems that share one are solved together.
    in_order = [] if arguments.motions else sorted(seeds, key=program)
    for engine in ENGINES:
        drawn = (generate(seed, shapes, settings, kinds) for seed in in_order)
        counts = tally(tqdm(motions() if arguments.motions else drawn), engine)
        rows = [[group, *count.values()] for group, count in sorted(counts.items())]
        table(f"Float32 against float64, engine {engine}", ["", *counts["all"]], rows)


if __name__ == "__main__":
    main()
