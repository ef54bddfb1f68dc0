"""Models with no certificate, on raw tables, offsets and mixed units: is ``CONVERGED`` true?

Each is solved by `jaxlrr.minimize`, and its result is compared with CVXPY's optimum.
"""

import collections
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from tqdm import tqdm

import jaxlrr
from experiments.common import table
from jaxlrr.penalties import box, frobenius, huber, l1

#: The loss on the residuals and the penalty on the weights, here and in CVXPY.
REGRESSIONS: dict[str, tuple[Any, Any, Any, Any]] = {
    "ridge": (frobenius, frobenius, cp.sum_squares, cp.sum_squares),
    "lasso": (frobenius, l1, cp.sum_squares, cp.norm1),
    "least deviations": (l1, frobenius, cp.norm1, cp.sum_squares),
    "huber": (huber(1.0), frobenius, lambda r: cp.sum(cp.huber(r)) / 2, cp.sum_squares),
}


class Problem(NamedTuple):
    """A model, on the data ``y`` and, for a regression, the features ``A``."""

    model: str
    A: np.ndarray
    y: np.ndarray
    weight: float


def in_jax(x: Any, A: Any, y: Any, weight: Any, *, model: str) -> Any:
    """The objective. A regression has the weights and an intercept, and a signal only itself."""
    if model == "trend":
        return frobenius(x - y) + weight * l1(jnp.diff(x, 2))
    if model == "rising":
        return frobenius(x - y) + box(0, None)(jnp.diff(x))
    loss, penalty, *_ = REGRESSIONS[model]
    return loss(A @ x[0] + x[1] - y) + weight * penalty(x[0])


def in_cvxpy(x: Any, A: Any, y: Any, weight: float, model: str) -> Any:
    """The same, without any constraint."""
    if model not in REGRESSIONS:
        return cp.sum_squares(x - y) + (model == "trend") * weight * cp.norm1(cp.diff(x, 2))
    *_, loss, penalty = REGRESSIONS[model]
    return loss(A @ x[0] + x[1] - y) + weight * penalty(x[0])


def optimum(problem: Problem) -> float:
    """CVXPY's, on centred data and features of one scale, which leave the optimum as it is."""
    model, A, y, weight = problem
    x: Any = cp.Variable(len(y))
    constraints = [cp.diff(x) >= 0] if model == "rising" else []
    if model in REGRESSIONS:
        x = cp.multiply(cp.Variable(A.shape[1]), y.std() / A.std(0)), y.std() * cp.Variable()
    found = cp.Problem(
        cp.Minimize(in_cvxpy(x, A - A.mean(0), y - y.mean(), weight, model)), constraints
    )
    with warnings.catch_warnings(action="ignore"):
        return float(found.solve(solver=cp.CLARABEL))


@functools.cache
def solver(model: str) -> Callable[..., jaxlrr.Minimum]:
    objective = functools.partial(in_jax, model=model)
    return jax.jit(lambda x0, *args: jaxlrr.minimize(objective, x0, args))


def check(problem: Problem, dtype: type) -> dict[str, bool]:
    """How one solve fared. Its objective is recomputed in float64, on the data as it saw them."""
    model, A, y, weight = problem = problem._replace(
        A=problem.A.astype(dtype).astype(float), y=problem.y.astype(dtype).astype(float)
    )
    x0 = (np.zeros(A.shape[1]), np.zeros(())) if model in REGRESSIONS else np.zeros(len(y))
    with jax.enable_x64(dtype is np.float64):
        found = jax.device_get(solver(model)(x0, A, y, weight))
    x = jax.tree.map(lambda x: cp.Constant(x.astype(float)), found.x)
    is_near = in_cvxpy(x, A, y, weight, model).value <= 1.01 * optimum(problem)
    return {
        "problems": True,
        "solved": found.converged and is_near,
        "CONVERGED, over 1% off": found.converged and not is_near,
        "IMPRECISE": found.status == jaxlrr.Status.IMPRECISE,
        "MAX_ITER": found.status == jaxlrr.Status.MAX_ITER,
    }


def tables(every: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Columns of raw tables, each with the others. Then made-up features, far off or unlike."""
    for data in (load_wine().data, load_breast_cancer().data, load_diabetes(scaled=False).data):
        for column in range(0, data.shape[1], every):
            yield np.delete(data, column, 1), data[:, column]
    for seed in range(0, 12, every):
        rng = np.random.default_rng(seed)
        plain = rng.normal(size=(200, 8))
        y = plain @ rng.normal(size=8) + 0.3 * rng.normal(size=200)
        units = 10 ** rng.uniform(-3, 3, 8) if seed % 2 else 1
        yield (plain + [1e4, 1e2, 0][seed % 3]) * units, y + [0, 1e3][seed // 6]


def problems(every: int = 1) -> Iterator[Problem]:
    """Each model on one in ``every`` of its sets of data."""
    for model in REGRESSIONS:
        yield from (Problem(model, A, y, w) for A, y in tables(every) for w in (1.0, 1e-3))
    for model in ("trend", "rising"):
        for seed in range(0, 12, every):
            noise = np.random.default_rng(seed).normal(size=200)
            y = [1013, 1e4, 0, 30][seed % 4] + np.linspace(0, 3, 200) ** 2 + noise
            yield Problem(model, np.zeros((1, 1)), y, [100.0, 3.0][seed // 8])


def tally(each: Iterable[Problem], dtype: type) -> dict[str, collections.Counter[str]]:
    """The counts of each outcome, for each model."""
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for problem in each:
        counts[problem.model].update({name: int(x) for name, x in check(problem, dtype).items()})
    return counts


def main() -> None:
    for dtype in (np.float32, np.float64):
        counts = tally(tqdm(list(problems())), dtype)
        rows = [[model, *count.values()] for model, count in counts.items()]
        table(f"{dtype.__name__} against CVXPY", ["", *counts["ridge"]], rows)


if __name__ == "__main__":
    main()
