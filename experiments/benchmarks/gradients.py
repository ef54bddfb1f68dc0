"""Gradients at the default settings, against float64 at ``tol=1e-12``, on uneven data."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.benchmarks.soak import useful_range
from experiments.common import on_host, table
from jaxlrr._lrr.arguments import check_arguments

LABELS = np.repeat(np.arange(3), 12)


def generate(seed: int, error: str) -> tuple[np.ndarray, float]:
    """Three noisy planes in 12 x 36, with uneven sample lengths and feature scales, and a lam."""
    rng = np.random.default_rng(seed)
    X = np.hstack([rng.normal(size=(12, 2)) @ rng.normal(size=(2, 12)) for _ in range(3)])
    X += 10 ** rng.uniform(-2, -0.5) * rng.normal(size=X.shape)
    X *= 10 ** (rng.uniform(0, 2) * rng.uniform(-0.5, 0.5, 36))
    X *= 10 ** (rng.uniform(0, 2) * rng.uniform(-0.5, 0.5, (12, 1)))
    X = X.astype(np.float32).astype(float)
    low, high = useful_range(X, X, error)
    return X, float(np.float32(low * (high / low) ** rng.uniform(0.2, 0.9)))


@functools.cache
def gradient(error: str) -> Callable[..., jax.Array]:
    """The gradient in ``X`` of the pairwise loss."""

    def loss(X: jax.Array, lam: float, tol: float, max_iter: int) -> jax.Array:
        W = jaxlrr.relaxed_affinity(X, lam, error=error, tol=tol, max_iter=max_iter)
        return jaxlrr.losses.pairwise(W, LABELS)

    return jax.jit(jax.grad(loss))


def at_defaults(X: np.ndarray, lam: float, error: str) -> np.ndarray:
    """The gradient at the default ``tol`` and ``max_iter`` for the dtype of ``X``."""
    stop = check_arguments(X, lam, error=error).stop
    return np.asarray(gradient(error)(X, lam, float(stop.tol), int(stop.max_iter)))


def deviations(error: str, seeds: Iterable[int]) -> np.ndarray:
    """The relative errors in float32 and float64: NaN for no gradient, inf for no reference."""
    rows = []
    for seed in seeds:
        X, lam = generate(seed, error)
        with on_host():
            exact = np.asarray(gradient(error)(X, lam, 1e-12, 50_000))
            double = at_defaults(X, lam, error)
        with jax.enable_x64(False):
            found = at_defaults(X.astype(np.float32), lam, error), double
        row = [np.linalg.norm(x - exact) / np.linalg.norm(exact) for x in found]
        rows.append(row if np.isfinite(exact).all() else [np.inf, np.inf])
    return np.array(rows)


def main() -> None:
    rows = []
    for error in ("l21", "frobenius", "l1"):
        found = deviations(error, tqdm(range(1000, 1200)))
        for name, x in zip(("float32", "float64"), found.T, strict=True):
            finite = x[np.isfinite(x)]
            counts = np.sum(finite > 0.1), np.isnan(x).sum(), np.isinf(x).sum()
            rows.append([error, name, *counts, f"{np.median(finite):.0e}"])
    table("Of 200 gradients", ["", "", "over 10% off", "NaN", "no reference", "median error"], rows)


if __name__ == "__main__":
    main()
