"""Synthetic unions of subspaces, and a reader for the Hopkins155 motion sequences."""

import os
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlrr._backend.programs import jit
from jaxlrr._boundary import checks
from jaxlrr.io import Dataset, load

__all__ = ["Subspaces", "hopkins155", "union_of_subspaces"]


class Subspaces(NamedTuple):
    """Samples from a union of subspaces, with the truth about them.

    Attributes:
        X: d x n. The samples of each subspace in turn, then the outliers.
        labels: The subspace of each sample, or -1 for an outlier.
        clean: ``X`` before any error, with zero columns for the outliers: the paper's ``X0``.
        corrupted: Whether each sample is grossly corrupted.
    """

    X: Array
    labels: Array
    clean: Array
    corrupted: Array


def union_of_subspaces(
    key: Array | None = None,
    *,
    k: int = 5,
    subspace_dim: int = 4,
    ambient_dim: int = 100,
    samples_per_subspace: int = 40,
    coordinates: str = "normal",
    noise: float = 0.0,
    corrupted_fraction: float = 0.0,
    corruption: float = 1.0,
    outliers: int = 0,
    outlier_scale: float = 1.0,
    dtype: DTypeLike = float,
) -> Subspaces:
    """Draw samples from ``k`` random subspaces, and add errors.

    The ``coordinates`` in orthonormal bases are standard ``"normal"``, or ``"uniform"`` in [0, 1].

    Every error is Gaussian, with a size relative to the root mean square of the clean entries:
    ``noise`` on each sample, ``corruption`` on a random ``corrupted_fraction`` of them, and
    ``outlier_scale`` for each of the appended ``outliers``.

    >>> data = union_of_subspaces(k=2, ambient_dim=10, samples_per_subspace=3, outliers=1)
    >>> data.X.shape, data.labels.tolist()
    ((10, 7), [0, 0, 0, 1, 1, 1, -1])
    """
    d = checks.integer("ambient_dim", ambient_dim, 1)
    k = checks.integer("k", k, 1)
    each = checks.integer("samples_per_subspace", samples_per_subspace, 1)
    if not 0 <= corrupted_fraction <= 1:
        raise ValueError(f"corrupted_fraction must be between 0 and 1, not {corrupted_fraction}")
    sizes = {"noise": noise, "corruption": corruption, "outlier_scale": outlier_scale}
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return _draw(
        checks.random_key(key),
        *(checks.positive(name, size, dtype, or_zero=True) for name, size in sizes.items()),
        shape=(k, d, checks.integer("subspace_dim", subspace_dim, 1, d), each),
        uniform=checks.option("coordinates", coordinates, ("normal", "uniform")) == "uniform",
        corrupted=round(corrupted_fraction * k * each),
        outliers=checks.integer("outliers", outliers, 0),
    )


@jit
def _draw(
    key: Array,
    noise: Array,
    corruption: Array,
    outlier_scale: Array,
    *,
    shape: tuple[int, int, int, int],
    uniform: bool,
    corrupted: int,
    outliers: int,
) -> Subspaces:
    k, d, dim, each = shape
    keys, dtype, n = jax.random.split(key, 4), noise.dtype, k * each
    bases = jnp.linalg.qr(jax.random.normal(keys[0], (k, d, dim), dtype))[0]
    draw, mean_square = (jax.random.uniform, 1 / 3) if uniform else (jax.random.normal, 1)
    coordinates = draw(keys[1], (k, dim, each), dtype)
    clean = jnp.einsum("kdq,kqn->dkn", bases, coordinates).reshape(d, n)
    clean = jnp.pad(clean, ((0, 0), (0, outliers)))

    chosen = jnp.pad(jax.random.permutation(keys[2], n) < corrupted, (0, outliers))
    labels = jnp.pad(jnp.arange(n, dtype=jnp.int32) // each, (0, outliers), constant_values=-1)
    sizes = jnp.where(labels < 0, outlier_scale, jnp.hypot(noise, chosen * corruption))
    errors = jax.random.normal(keys[3], clean.shape, dtype) * sizes * (mean_square * dim / d) ** 0.5
    return Subspaces(clean + errors, labels, clean, chosen)


def hopkins155(folder: str | os.PathLike[str]) -> dict[str, Dataset]:
    """Read every ``<name>/<name>_truth.mat`` under ``folder``, by name.

    Each ``X`` stacks the two image coordinates frame by frame, then a row of ones.
    """
    paths = sorted(Path(folder).glob("*/*_truth.mat"))
    if not paths:
        raise FileNotFoundError(f"{folder} holds no Hopkins155 sequence, <name>/<name>_truth.mat")
    return {path.parent.name: load(path) for path in paths}
