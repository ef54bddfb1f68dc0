"""`jaxlrr.minimize` on seven models: its steps, its speed, and a hyperspectral scene."""

import resource
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from sklearn.datasets import load_digits

import jaxlrr
from experiments.benchmarks.objectives import PENALTIES
from experiments.common import compiled_time, data_folder, motion_sequences, run_parts, table, timed
from experiments.rivals import algorithm_1
from jaxlrr import alm, penalties

TOL = 1e-3
IN_CVXPY = SimpleNamespace(**{name: function for name, (_, function) in PENALTIES.items()})


def models(X: Any, lam: float, f: Any = penalties) -> dict[str, tuple[Callable, list[tuple]]]:
    """Each objective and the shapes of its unknowns, with the norms of ``f``."""
    (d, n), third = X.shape, lam / 3
    views = [X[rows[0] : rows[-1] + 1] for rows in np.array_split(np.arange(d), 3)]

    def lrr(Z: Any) -> Any:
        return f.nuclear(Z) + lam * f.l21(X - X @ Z)

    def errors(Zs: Any) -> Any:
        return sum(third * f.l21(V - V @ Z) for V, Z in zip(views, Zs, strict=True))

    return {
        "LRR": (lrr, [(n, n)]),
        "two errors": (
            lambda Z, S: f.nuclear(Z) + third * f.l1(S) + lam * f.l21(X - X @ Z - S),
            [(n, n), (d, n)],
        ),
        "total variation": (lambda Z: lrr(Z) + 0.05 * f.l1(Z[:, 1:] - Z[:, :-1]), [(n, n)]),
        "consensus of views": (
            lambda C, *Zs: f.nuclear(C) + errors(Zs) + sum(0.3 * f.frobenius(Z - C) for Z in Zs),
            [(n, n)] * 4,
        ),
        "latent LRR": (
            lambda Z, L: f.nuclear(Z) + f.nuclear(L) + third * f.l1(X - X @ Z - L @ X),
            [(n, n), (d, d)],
        ),
        "non-negative and affine": (
            lambda Z: lrr(Z) + f.box(0, None)(Z) + f.equal(1)(Z.sum(0)),
            [(n, n)],
        ),
        "views in a tensor": (
            lambda *Zs: f.tensor_nuclear(jnp.stack(Zs, 2)) + errors(Zs),
            [(n, n)] * 3,
        ),
    }


def arguments(name: str, X: Any, lam: float) -> tuple[Callable, list[Any]]:
    """The objective and the start, for `jaxlrr.minimize`."""
    objective, shapes = models(X, lam)[name]
    return lambda x: objective(*x), [jnp.zeros(shape, X.dtype) for shape in shapes]


def digits() -> np.ndarray:
    """The first 120, at unit length."""
    X = load_digits().data[:120].T
    return (X / np.linalg.norm(X, axis=0)).astype(np.float32)


def count_steps(name: str, X: np.ndarray, lam: float) -> list[object]:
    """The steps until the objective is within ``TOL`` of its last value, and until the gap is."""
    state = alm.init_minimize(*arguments(name, X, lam), tol=TOL / 10)
    history: list[jaxlrr.Minimum] = []
    while len(history) < 400 and not (history and history[-1].converged):
        state = alm.step(state)
        history.append(jax.device_get(alm.solution(state)))
    near = [abs(float(x.objective / history[-1].objective) - 1) <= TOL for x in history]
    certified = [float(x.gap) <= TOL for x in history]
    return [found.index(True) + 1 if any(found) else "none" for found in (near, certified)]


def race(name: str) -> list[Any]:
    """Seconds on the digits, to ``TOL``, against SCS at that tolerance. CVXPY's own time counts."""
    X = digits()
    solve = jax.jit(lambda X: jaxlrr.minimize(*arguments(name, X, 0.5), tol=TOL))
    found, seconds, compiling = compiled_time(solve, X)
    objective, shapes = models(X.astype(float), 0.5, IN_CVXPY)[name]
    x = [cp.Variable(shape) for shape in shapes]
    constraints = []
    if name == "non-negative and affine":
        objective = models(X.astype(float), 0.5, IN_CVXPY)["LRR"][0]
        constraints = [x[0] >= 0, cp.sum(x[0], 0) == 1]
    problem = cp.Problem(cp.Minimize(objective(*x)), constraints)
    value, rival = timed(problem.solve, cp.SCS, eps=TOL)
    assert found.converged
    difference = f"{found.objective / value - 1:.0e}"
    return [name, 1000 * seconds, compiling, rival, round(rival / seconds), difference]


def speed() -> None:
    """Six models on the digits, against CVXPY."""
    rows = [race(name) for name in list(models(digits(), 0.5))[:-1]]
    rows.append(
        ["geometric mean", "", "", "", round(np.exp(np.mean(np.log([x[4] for x in rows])))), ""]
    )
    table(
        "On the digits",
        ["", "ms", "to compile, s", "SCS, s", "ratio", "objective, less SCS's"],
        rows,
    )
    solve = jax.jit(lambda X: jaxlrr.solve(X, 0.5, tol=TOL))
    own = 1000 * compiled_time(solve, digits())[1]
    by_hand = 1000 * timed(algorithm_1, digits().astype(float), 0.5)[1]
    table(
        "Plain LRR, ms", ["minimize", "solve", "inexact ALM in NumPy"], [[rows[0][1], own, by_hand]]
    )


def scene() -> None:
    """Total variation over the pixels, with a dictionary of 100 of them, drawn at random."""
    file = scipy.io.loadmat(data_folder() / "hyperspectral/HYDICE_data.mat")
    cube, truth = file["data"].astype(np.float32), file["map"].ravel() > 0
    X = cube.reshape(-1, cube.shape[-1]).T / cube.max()
    A = X[:, np.random.default_rng(0).choice(X.shape[1], 100, replace=False)]
    l1, lam, rows = penalties.l1, 0.1, []

    def objective(Z: Any, weight: float) -> Any:
        image = Z.reshape(-1, *cube.shape[:2])
        variation = l1(jnp.diff(image, axis=1)) + l1(jnp.diff(image, axis=2))
        return penalties.nuclear(Z) + weight * variation + lam * penalties.l21(X - A @ Z)

    def row(name: str, found: Any, Z: Any, seconds: float) -> list[object]:
        auc = jaxlrr.metrics.roc_auc(truth, np.linalg.norm(X - A @ np.asarray(Z), axis=0))
        return [name, f"{auc:.3f}", int(found.iterations), f"{found.gap:.0e}", seconds]

    sol, seconds = timed(jaxlrr.solve, X, lam, dictionary=A, tol=TOL)
    rows.append(row("plain LRR", sol, sol.Z, seconds))
    start = np.zeros((100, X.shape[1]), np.float32)
    found, seconds = timed(jaxlrr.minimize, objective, start, (0.01,), tol=TOL)
    rows.append(row("total variation", found, found.x, seconds))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    table(f"HYDICE, with a peak of {peak:.1f} GB", ["", "AUC", "steps", "gap", "seconds"], rows)


def steps() -> None:
    """The steps to a gap of 1e-3, on the digits and on a motion sequence."""
    tracks = motion_sequences()["1R2RC"].X[:, ::3][:, :120]
    rows = [
        [name, *count_steps(name, digits(), 0.5), *count_steps(name, tracks, 4)]
        for name in models(tracks, 4)
    ]
    header = ["", "digits: within", "certified", "tracks: within", "certified"]
    table(f"Steps to {TOL}", header, rows)


if __name__ == "__main__":
    run_parts(speed, steps, scene)
