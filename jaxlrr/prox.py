"""Proximal operators: ``argmin_W t f(W) + ||W - M||_F^2 / 2`` for each of the paper's norms.

Each is differentiable in ``M`` and in ``t``, and can be vmapped over either. A negative ``t``
raises an error, or gives NaN under ``jit``.
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxlrr._backend.derivatives import nan_unless
from jaxlrr._backend.engine import xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import precise
from jaxlrr._backend.types import Data, Numbers, Scalar, ScalarLike
from jaxlrr._boundary import checks
from jaxlrr._boundary.devices import on_input_devices
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._linalg import matrix_functions
from jaxlrr._linalg.basics import finite, peak
from jaxlrr._linalg.matrix_functions import exact_decomposition
from jaxlrr._solver.penalty import norm_term

__all__ = ["frobenius", "l1", "l21", "nuclear", "spectral", "tensor_nuclear"]


def nuclear(M: Numbers, t: ScalarLike) -> Data:
    """Shrink each singular value of ``M`` towards zero by ``t`` (Algorithm 1, step 1).

    Solves ``argmin_W t ||W||_* + ||W - M||_F^2 / 2``.

    >>> nuclear([[4.0, 0.0], [0.0, 1.0]], 2.0).round(3).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """
    return _checked("nuclear", M, t, ndim=2)


def tensor_nuclear(T: Numbers, t: ScalarLike) -> Array:
    """Shrink by ``t`` the singular values of each slice of the FFT along the last axis of ``T``.

    Solves ``argmin_W t ||W||_tnn + ||W - T||_F^2 / 2``, for an n1 x n2 x n3 tensor and the norm
    `jaxlrr.penalties.tensor_nuclear`.

    >>> tensor_nuclear([[[2.0, 2.0]]], 1.0).round(3).tolist()
    [[[1.5, 1.5]]]
    """
    return _checked("tensor_nuclear", T, t, ndim=3)


def spectral(M: Numbers, f: Callable[[Array], Array]) -> Data:
    """``U diag(f(s)) V^T`` for ``M = U diag(s) V^T``: the prox of any function of singular values.

    ``f`` takes the vector of falling singular values to one of the same length. A zero singular
    value has no vectors, and stays zero. The derivative, in ``M`` and in whatever ``f`` closes
    over, is finite where singular values repeat or vanish.

    >>> spectral([[4.0, 0.0], [0.0, 1.0]], lambda s: s * (s > 2)).round(3).tolist()
    [[4.0, 0.0], [0.0, 0.0]]
    """
    if not callable(f):
        raise TypeError(f"f must be a function of the singular values, but got {f!r}")

    def checked(s: Array) -> Array:
        values = xp.asarray(f(s), s.dtype)
        if values.shape != s.shape:
            raise ValueError(f"f must keep the shape {s.shape}, but it returns {values.shape}")
        return values

    return _spectral(checks.matrix("M", M), f=checked)


def l21(M: Numbers, t: ScalarLike) -> Data:
    """Shrink each column of ``M`` towards zero by ``t`` (Lemma 4.1).

    Solves ``argmin_W t ||W||_{2,1} + ||W - M||_F^2 / 2``.

    >>> l21([[3.0], [4.0]], 2.5).ravel().tolist()
    [1.5, 2.0]
    """
    return _checked("l21", M, t, ndim=2)


def l1(M: Numbers, t: ScalarLike) -> Array:
    """Shrink each entry of ``M`` towards zero by ``t``.

    Solves ``argmin_W t ||W||_1 + ||W - M||_F^2 / 2``.

    >>> l1([[3.0, -0.5]], 1.0).tolist()
    [[2.0, 0.0]]
    """
    return _checked("l1", M, t)


def frobenius(M: Numbers, t: ScalarLike) -> Array:
    """Scale ``M`` by ``1 / (1 + 2 t)``.

    Solves ``argmin_W t ||W||_F^2 + ||W - M||_F^2 / 2``.

    >>> frobenius([[3.0, -1.0]], 0.5).tolist()
    [[1.5, -0.5]]
    """
    return _checked("frobenius", M, t)


def _checked(name: str, M: Numbers, t: ScalarLike, ndim: int | None = None) -> Array:
    M = checks.data("T" if ndim == 3 else "M", M, ndim)
    t = checks.positive("t", t, M.dtype, or_zero=True)
    return dispatch(_prox, M, t, compiled=isinstance(M, Array), name=name)


@on_input_devices
@precise
def _spectral(M: Data, *, f: Callable[[Array], Array]) -> Data:
    """It is not compiled, since ``f`` is a new function at every call."""
    return matrix_functions.spectral(xp.asarray(M), f, exact_decomposition)


@jit
def _prox(M: Array, t: Scalar, *, name: str) -> Array:
    term: Any = norm_term(name, M, 1.0, "exact")
    unit = peak(finite(M)) if name == "l21" else 1  # Only this one squares the entries.
    return nan_unless(t >= 0, term.prox(M / unit, t / unit)[0] * unit)
