"""Published terms, each a `jaxlrr.Penalty` such as you could write.

For `jaxlrr.minimize`, call one on an array, as in ``nuclear(Z) + 0.1 * l1(Z)``:

- the norms `nuclear`, `l21`, `l1`, `frobenius` and `tensor_nuclear`;
- the constraints `equal`, `box`, `ball`, `simplex` and `psd`;
- and any convex one of those below, as in ``huber(0.1)(X - X @ Z)``.

For `jaxlrr.solve`:

- as ``penalty=``, on ``Z``: `sparse` and `smooth`. Add several with ``+``;
- as ``error=``, on ``E``: `huber` and `groups`;
- as ``rank=``, on the singular values of ``Z``: `schatten`, `log_det` and `truncated_nuclear`.

Each is differentiable in its real arguments, and can be vmapped over them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._backend.derivatives import linear_solve, stop_gradient
from jaxlrr._backend.engine import xp
from jaxlrr._backend.operations import segment_sum
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced, precise
from jaxlrr._backend.types import Numbers, Scalar, ScalarLike
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._linalg.basics import divide, norm, root
from jaxlrr._linalg.decompositions import eigh
from jaxlrr._solver.penalty import MAX_ENTRIES, Penalty, built_in, norm_term
from jaxlrr._solver.terms import Ball, Nuclear, shrink_entries

__all__ = [
    "ball",
    "box",
    "equal",
    "frobenius",
    "groups",
    "huber",
    "l1",
    "l21",
    "log_det",
    "nuclear",
    "psd",
    "schatten",
    "simplex",
    "smooth",
    "sparse",
    "tensor_nuclear",
    "truncated_nuclear",
]


def _norm(name: str) -> Penalty:
    def term(x: Array) -> Any:
        return norm_term(name, x, 1.0, "exact")

    def value(x: Any) -> Scalar:
        return term(x := xp.atleast_1d(xp.asarray(x))).value(x)

    def prox(M: Any, t: Scalar) -> Array:
        return term(M := xp.asarray(M)).prox(M, xp.asarray(t, M.dtype))[0]

    return built_in(name, precise(value), precise(prox))


#: The sum of the singular values. Like `l21`, it sums over the matrices of a stack.
nuclear = _norm("nuclear")
#: The sum of the lengths of the columns. A vector is one column.
l21 = _norm("l21")
#: The sum of the absolute values of the entries.
l1 = _norm("l1")
#: The sum of the squares of the entries, as for ``error="frobenius"``.
frobenius = _norm("frobenius")
#: Of an n1 x n2 x n3 tensor: the mean of the nuclear norms of its n3 slices, after an FFT along its
#: last axis (Lu et al. 2016). That is the nuclear norm of its block-circulant matrix, over n3.
tensor_nuclear = _norm("tensor_nuclear")


def _no_cost(x: Array, *args: Any) -> Scalar:
    """The value of a constraint, wherever it holds."""
    return xp.zeros((), xp.result_type(x))


def equal(value: Numbers, where: Numbers | None = None) -> Penalty:
    """The constraint ``x = value``, in the entries ``where`` that is true. Both broadcast.

    Entries of ``value`` outside ``where`` are ignored, and may be NaN.

    >>> equal(1.0, where=[True, False]).prox(jnp.array([3.0, 3.0]), 1.0).tolist()
    [1.0, 3.0]
    """
    library: Any = jnp if is_traced(value, where) else np
    where = library.asarray(True if where is None else where)
    if where.dtype != bool:
        raise TypeError(f"where must hold booleans, but its dtype is {where.dtype}")
    value = checks.real("value", library.where(where, library.asarray(value), 0), None)
    return built_in("equal", _no_cost, _equal_prox, value, where)


def _equal_prox(M: Array, t: Scalar, value: Array, where: Array) -> Array:
    return xp.where(where, value, M)


def box(low: Numbers | None, high: Numbers | None) -> Penalty:
    """The constraint ``low <= x <= high``. Both broadcast, and either may be ``None`` or infinite.

    >>> box(0, None).prox(jnp.array([-1.0, 3.0]), 1.0).tolist()
    [0.0, 3.0]
    """
    library: Any = jnp if is_traced(low, high) else np
    given = -np.inf if low is None else low, np.inf if high is None else high
    ends = tuple(library.asarray(end) * 1.0 for end in given)
    if not is_traced(ends) and not np.all(np.less_equal(*ends)):
        raise ValueError("low must not be above high, and neither may be NaN")
    return built_in("box", _no_cost, _box_prox, *ends)


def _box_prox(M: Array, t: Scalar, low: Array, high: Array) -> Array:
    return xp.where(low <= high, xp.where(low > M, low, xp.where(high < M, high, M)), xp.nan)


def ball(radius: ScalarLike) -> Penalty:
    """The constraint ``||x||_F <= radius``.

    >>> ball(2.5).prox(jnp.array([3.0, 4.0]), 1.0).tolist()
    [1.5, 2.0]
    """
    radius = checks.positive("radius", radius, None, or_zero=True)
    return built_in("ball", _no_cost, _ball_prox, radius)


def _ball_prox(M: Array, t: Scalar, radius: Scalar) -> Array:
    return xp.where(radius >= 0, Ball(radius).nearest_feasible(M), xp.nan)


def simplex(axis: int = 0) -> Penalty:
    """The constraint that ``x >= 0`` sums to 1 along ``axis``: by default, down each column.

    >>> simplex().prox(jnp.array([1.5, 1.0, -1.0]), 1.0).tolist()
    [0.75, 0.25, 0.0]
    """
    return built_in("simplex", _no_cost, _simplex_prox(checks.integer("axis", axis, -32, 32)))


@functools.cache  # So that equal constraints are one function, and compile once.
def _simplex_prox(axis: int) -> Callable[[Array, Scalar], Array]:
    @precise
    def prox(M: Array, t: Scalar) -> Array:
        """Lower all the entries by the one amount that leaves the positive ones a sum of 1."""
        # The projection ignores a shift, and without it a large entry would swamp the sum of 1.
        M = xp.moveaxis(M - stop_gradient(M.max(axis, keepdims=True)), axis, -1)
        counts = xp.arange(1, M.shape[-1] + 1, dtype=M.dtype)
        amount = xp.max((xp.cumsum(xp.sort(M)[..., ::-1], -1) - 1) / counts, -1, keepdims=True)
        return xp.moveaxis(xp.where(amount < M, M - amount, 0), -1, axis)

    return prox


@precise
def _psd_prox(M: Array, t: Scalar) -> Array:
    """Shifted until none is negative, the eigenvalues are singular values, to be thresholded."""
    if M.ndim < 2 or M.shape[-1] != M.shape[-2]:
        raise ValueError(f"psd needs a square matrix, but its shape is {M.shape}")
    shift = stop_gradient(norm(M))
    shifted = (M + M.mT) / 2 + shift * xp.eye(M.shape[-1], dtype=M.dtype)
    nearest = Nuclear(decomposition="exact").prox(shifted, shift)[0]
    return (nearest + nearest.mT) / 2


#: The constraint that a square matrix is symmetric and positive semidefinite.
psd = built_in("psd", _no_cost, _psd_prox)


def sparse(weight: ScalarLike, nonnegative: bool = False) -> Penalty:
    """``weight ||Z||_1``, subject to ``Z >= 0`` if ``nonnegative``. The weight may be zero.

    >>> sparse(1.0, nonnegative=True).prox(jnp.array([[3.0, -3.0]]), 0.5).tolist()
    [[2.5, 0.0]]
    """
    weight = checks.positive("weight", weight, None, or_zero=True)
    if checks.boolean("nonnegative", nonnegative):
        return built_in("sparse", _nonnegative_value, _nonnegative_prox, weight)
    return built_in("sparse", _sparse_value, _sparse_prox, weight)


def _sparse_value(Z: Array, weight: Scalar) -> Scalar:
    return weight * xp.abs(Z).sum()


def _sparse_prox(M: Array, t: Scalar, weight: Scalar) -> Array:
    return shrink_entries(M, t * weight)


def _nonnegative_value(Z: Array, weight: Scalar) -> Scalar:
    return xp.where(Z.min() < 0, xp.inf, _sparse_value(Z, weight))


def _nonnegative_prox(M: Array, t: Scalar, weight: Scalar) -> Array:
    return xp.maximum(M - t * weight, 0)


def smooth(laplacian: Numbers, weight: ScalarLike) -> Penalty:
    """``weight tr(Z L Z^T)``, which gives neighbouring samples similar columns of ``Z``.

    ``laplacian`` is n x n, symmetric and positive semidefinite, such as ``diag(W.sum(1)) - W`` for
    a graph ``W``. It is held dense, and decomposed once.

    >>> float(smooth([[1.0, -1.0], [-1.0, 1.0]], 0.5).value(jnp.array([[3.0, 1.0]])))
    2.0
    """
    weight = checks.positive("weight", weight, None, or_zero=True)
    L = checks.square("laplacian", laplacian)
    checks.dense_size("The laplacian", L.shape, MAX_ENTRIES, "Use fewer samples.")
    L, values, vectors = dispatch(_decomposed, L)
    if not is_traced(values) and np.isnan(jax.device_get(values)[0]):
        raise ValueError(
            "laplacian must be symmetric and positive semidefinite: "
            "for a symmetric graph W, pass numpy.diag(W.sum(1)) - W"
        )

    return built_in("smooth", _smooth_value, _smooth_prox, weight, L, values, vectors)


def _smooth_value(Z: Array, weight: Scalar, L: Array, *_: Array) -> Scalar:
    if len(L) != Z.shape[-1]:
        raise ValueError(
            f"laplacian must have a row for each of the {Z.shape[-1]} samples, but it has {len(L)}"
        )
    return weight * xp.maximum(xp.sum((Z @ L) * Z), 0)


@precise
def _smooth_prox(M: Array, t: Scalar, weight: Scalar, L: Array, values: Array, Q: Array) -> Array:
    """Solve ``Z + 2 t weight Z L = M``. The derivative comes from that, not from ``Q``."""
    c = 2 * t * weight
    return linear_solve(
        lambda Z: Z + c * (Z @ L),
        M,
        lambda _, M: ((M @ Q) / (1 + c * values)) @ Q.T,
        symmetric=True,
    )


def huber(delta: ScalarLike) -> Penalty:
    """The sum of ``e^2 / 2`` over entries up to ``delta``, and ``delta (|e| - delta / 2)`` beyond.

    It suits small dense noise together with gross errors in single entries.

    >>> huber(1.0).prox(jnp.array([[1.0, 5.0]]), 1.0).tolist()
    [[0.5, 4.0]]
    """
    return built_in("huber", _huber_value, _huber_prox, checks.positive("delta", delta, None))


def _huber_value(E: Array, delta: Scalar) -> Scalar:
    inner = xp.clip(E, -delta, delta)
    return xp.sum(inner * (E - inner / 2))


def _huber_prox(M: Array, t: Scalar, delta: Scalar) -> Array:
    is_small = xp.abs(M) <= delta * (1 + t)
    return xp.where(is_small, M / (1 + t), M - xp.sign(M) * t * delta)


def groups(sizes: Sequence[int], weights: Numbers | None = None) -> Penalty:
    """``sum_v weights[v] ||E_v||_{2,1}``, where ``E_v`` is the next ``sizes[v]`` rows of ``E``.

    A sample can then be corrupted in one group of features, and be corrected from the others.

    >>> float(groups([2, 1]).value(jnp.array([[3.0], [4.0], [-1.0]])))
    6.0
    """
    sizes = [checks.integer("each of sizes", size, 1) for size in np.atleast_1d(sizes)]
    weights = np.ones(len(sizes)) if weights is None else weights
    weights = checks.positive("weights", weights, None, ndim=1)
    checks.one_for_each("weights", weights, len(sizes), "sizes")
    return built_in(
        "groups", _groups_value, _groups_prox, np.repeat(np.arange(len(sizes)), sizes), weights
    )


def _groups_lengths(E: Array, group: Array, weights: Array) -> Array:
    if len(E) != len(group):
        raise ValueError(f"sizes must sum to the {len(E)} rows of X, and not to {len(group)}")
    return root(segment_sum(E * E, group, len(weights)))


@precise
def _groups_value(E: Array, group: Array, weights: Array) -> Scalar:
    return xp.sum(_groups_lengths(E, group, weights).T * weights)


def _groups_prox(M: Array, t: Scalar, group: Array, weights: Array) -> Array:
    before = _groups_lengths(M, group, weights)
    after = shrink_entries(before, t * weights.reshape(-1, *[1] * (M.ndim - 1)))
    return M * divide(after, before)[group]


def schatten(p: ScalarLike) -> Penalty:
    """``sum s^p``, for ``0 < p <= 1``: from the rank to the nuclear norm (Zuo et al. 2013).

    >>> schatten(0.5).prox(jnp.array([4.25, 1.0]), 1.0).round(3).tolist()
    [4.0, 0.0]
    """
    p = checks.positive("p", p, None)
    if not is_traced(p) and float(p) > 1:
        raise ValueError(f"p must be at most 1, but got {p:g}")

    return built_in("schatten", _schatten_value, _schatten_prox, p)


def _schatten_value(s: Array, p: Scalar) -> Scalar:
    total = xp.sum(xp.where(s > 0, xp.where(s > 0, s, 1) ** p, 0))
    return xp.where((p > 0) & (p <= 1), total, xp.nan)


def _schatten_prox(s: Array, t: Scalar, p: Scalar) -> Array:
    """Zero up to a threshold, and then the larger root of ``x + t p x^(p - 1) = s``."""
    least = (2 * t * (1 - p)) ** (1 / (2 - p))
    kept = s > least + t * p * least ** (p - 1)
    x = s = xp.where(kept, s, 1)
    for _ in range(6):  # Newton's steps, on a convex function whose slope is from 1/2 to 1.
        pull = xp.where(kept, t * p * x ** (p - 1), 0)
        x = x - (x + pull - s) / (1 - (1 - p) * pull / x)
    return xp.where(kept, x, 0)


def log_det(epsilon: ScalarLike) -> Penalty:
    """``sum log(1 + s / epsilon)``: the log-determinant of Fazel et al. 2003, made zero at zero.

    >>> log_det(1.0).prox(jnp.array([3.5, 1.0]), 2.0).round(3).tolist()
    [3.0, 0.0]
    """
    return built_in(
        "log_det", _log_det_value, _log_det_prox, checks.positive("epsilon", epsilon, None)
    )


def _log_det_value(s: Array, epsilon: Scalar) -> Scalar:
    return xp.log1p(s / epsilon).sum()


def _log_det_prox(s: Array, t: Scalar, epsilon: Scalar) -> Array:
    """The larger root of ``(s - x) (x + epsilon) = t``, if that does better than zero."""
    shifted = s + epsilon
    x = xp.maximum(s - 2 * t / (shifted + root(xp.maximum(shifted**2 - 4 * t, 0))), 0)
    return xp.where(t * xp.log1p(x / epsilon) < x * (s - x / 2), x, 0)


def truncated_nuclear(r: int) -> Penalty:
    """The sum of all but the ``r`` largest singular values (Hu et al. 2013).

    >>> truncated_nuclear(1).prox(jnp.array([3.0, 2.0]), 0.5).tolist()
    [3.0, 1.5]
    """
    return built_in(
        "truncated_nuclear",
        _truncated_nuclear_value,
        _truncated_nuclear_prox,
        r if is_traced(r) else checks.integer("r", r, 0),
    )


def _truncated_nuclear_value(s: Array, r: Array) -> Scalar:
    return xp.where(xp.arange(len(s)) < r, 0, s).sum()


def _truncated_nuclear_prox(s: Array, t: Scalar, r: Array) -> Array:
    return xp.where(xp.arange(len(s)) < r, s, shrink_entries(s, t))


@jit
def _decomposed(L: Array) -> tuple[Array, Array, Array]:
    """The symmetric part and its eigenpairs. The values are NaN if ``L`` is no Laplacian."""
    symmetric = (L + L.T) / 2
    values, vectors = eigh(stop_gradient(symmetric))
    slack = 1e-4 * xp.abs(values).max()
    valid = (values[0] >= -slack) & (xp.abs(L - L.T).max() <= slack)
    return symmetric, xp.where(valid, xp.maximum(values, 0), xp.nan), vectors
