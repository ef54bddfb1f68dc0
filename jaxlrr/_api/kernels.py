"""Kernel LRR, as plain LRR of features that have the kernel as their inner products."""

import jax.numpy as jnp

from jaxlrr._boundary import checks, padded
from jaxlrr._compile import jit
from jaxlrr._linalg.basics import eps, norm, peak, root
from jaxlrr._linalg.matrix_functions import exact_decomposition, spectral
from jaxlrr._tracing import is_traced, nan_unless
from jaxlrr._types import Affinity, AffinityLike

# Rounding a kernel's entries leaves it nearer than this to a positive semidefinite one.
_SLACK = 1e-3


def kernel_features(K: AffinityLike) -> Affinity:
    """Features ``F`` with ``F^T F = K``, so that ``solve(F, lam)`` is kernel LRR.

    ``K`` is n x n, symmetric and positive semidefinite, and ``F`` is its symmetric square root.
    It is differentiable in ``K``, also where eigenvalues repeat. The cost is cubic in n: for a
    Gaussian kernel in linear time, use ``cluster(X, features="gaussian")``. Under ``jit``, a
    matrix that is no kernel gives NaN.

    >>> kernel_features([[5.0, 4.0], [4.0, 5.0]]).round(3).tolist()
    [[2.0, 1.0], [1.0, 2.0]]
    """
    F = _square_root(checks.square("K", K))
    if not is_traced(F) and jnp.isnan(F[0, 0]):
        raise ValueError("K must be symmetric and positive semidefinite, as a kernel matrix is")
    return F


@padded
@jit
def _square_root(K: Affinity) -> Affinity:
    unit = peak(K)
    K /= unit
    F = spectral((K + K.T) / 2, lambda s: root(s * (s > 8 * eps(s) * s[0])), exact_decomposition)
    return nan_unless(norm(F.T @ F - K) <= _SLACK * norm(K), F * jnp.sqrt(unit))
