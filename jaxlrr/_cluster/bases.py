"""The subspace of one cluster. Its shape depends on the data, so this is NumPy."""

import numpy as np


def basis(X: np.ndarray, dim: int | None) -> np.ndarray:
    """The leading ``dim`` left singular vectors of the samples at unit length."""
    X = X[:, X.any(0)]
    X = X / np.abs(X).max(0)
    X = X / np.linalg.norm(X, axis=0)
    if dim is not None and dim > X.shape[1]:
        raise ValueError(f"dim is {dim}, but a cluster has only {X.shape[1]} samples")
    U, s, _ = np.linalg.svd(X, full_matrices=False)
    return U[:, : _dimension(s, max(X.shape)) if dim is None else dim]


def _dimension(s: np.ndarray, longer_side: int) -> int:
    """Where the singular values reach rounding, or else where they fall by the largest factor."""
    rank = int(np.sum(s > 256 * np.finfo(s.dtype).eps * s.max(initial=0)))
    if rank < len(s) or rank < 2:
        return rank
    # The last singular values of nearly square noise fall steeply too.
    return 1 + int(np.argmax((s[:-1] / s[1:])[: longer_side * 2 // 3]))
