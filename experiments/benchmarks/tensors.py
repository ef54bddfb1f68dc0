"""Tensor robust PCA: exact recovery, and scikit-learn's two photographs."""

import functools

import jax
import numpy as np
from sklearn.datasets import load_sample_image

from experiments.common import compiled_time, run_parts, table, timed
from experiments.rivals import tensor_rpca_alm
from jaxlrr import models

PHOTOGRAPHS = "china.jpg", "flower.jpg"


def recovery() -> None:
    """A 100 x 100 x 100 tensor of tubal rank 10, as Lu et al. (2016) draw it, in float64."""
    rng, rows = np.random.default_rng(0), []
    for share in (0.1, 0.2):
        P, Q = np.fft.rfft(rng.normal(0, 0.1, (2, 100, 10, 100)))
        clean = np.fft.irfft(np.einsum("irk,jrk->ijk", P, Q))
        is_hit = rng.permutation(clean.size).reshape(clean.shape) < share * clean.size
        X = clean + is_hit * rng.choice([-1, 1], clean.shape)
        sol, seconds = timed(models.tensor_rpca, X)
        error = np.linalg.norm(sol.corrected - clean) / np.linalg.norm(clean)
        rows.append([f"{share:.0%}", f"{error:.1e}", f"{sol.gap:.1e}", sol.iterations, seconds])
    table("Exact recovery", ["corrupted", "relative error", "gap", "steps", "seconds"], rows)


def spoilt(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A photograph at half size, and the same with a tenth of its pixels in random colours."""
    rng = np.random.default_rng(0)
    clean = (load_sample_image(name)[::2, ::2] / 255).astype(np.float32)
    is_hit = rng.random((*clean.shape[:2], 1)) < 0.1
    return clean, np.where(is_hit, rng.random(clean.shape, np.float32), clean)


def psnr(found: np.ndarray, clean: np.ndarray) -> float:
    """The peak signal-to-noise ratio, in decibels."""
    return float(-10 * np.log10(np.mean((np.clip(found, 0, 1) - clean) ** 2)))


def by_channel(X: np.ndarray, lam: float, seen: np.ndarray) -> np.ndarray:
    """Robust PCA of each colour alone."""
    return np.dstack([models.rpca(X[..., i], lam, mask=seen[..., i]).corrected for i in range(3)])


def photographs() -> None:
    """Remove spikes, and fill in half of the entries, at the defaults in float32."""
    rows = []
    for name in PHOTOGRAPHS:
        clean, X = spoilt(name)
        seen = np.random.default_rng(1).random(X.shape) < 0.5
        found = (
            models.tensor_rpca(X).corrected,
            by_channel(X, 320**-0.5, np.ones_like(seen)),
            models.tensor_rpca(clean * seen, 1.0, mask=seen).corrected,
            by_channel(clean * seen, 1.0, seen),
        )
        rows.append([name, *(psnr(np.asarray(image), clean) for image in found)])
    table("PSNR, dB", ["", "spikes: tensor", "each channel", "gaps: tensor", "each channel"], rows)


def speed() -> None:
    """Remove the spikes to a gap of 1e-3, against the inexact ALM in NumPy."""
    rows = []
    for name in PHOTOGRAPHS:
        clean, X = spoilt(name)
        (D, steps), rival = timed(tensor_rpca_alm, X.astype(float), 960**-0.5)
        solve = functools.partial(models.tensor_rpca, tol=1e-3)
        sol, first = timed(solve, X)
        compiled = compiled_time(solve, jax.device_put(X), repeats=3)[1]
        assert sol.converged
        ours = first, sol.iterations, psnr(sol.corrected, clean), compiled
        rows.append([name, rival, steps, psnr(D, clean), *ours, rival / first, rival / compiled])
    columns = "seconds", "steps", "dB"
    table("NumPy, and then jaxlrr", ["", *columns, *columns, "compiled", "ratio", "compiled"], rows)


if __name__ == "__main__":
    run_parts(recovery, photographs, speed)
