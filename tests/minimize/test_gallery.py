"""Each model of docs/gallery.md, as it is printed there, against CVXPY."""

import re
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import pytest

from tests.oracles import cvx_minimum, cvx_penalty

PAGE = (Path(__file__).parents[2] / "docs/gallery.md").read_text("utf-8")
SETUP = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
CODE = dict(re.findall(r"### (.*?)\n.*?```python\n(.*?)```", PAGE, re.DOTALL))
nuclear, squares = cp.normNuc, cp.sum_squares


def l1(M):
    return cvx_penalty(M, "l1")


def l21(M):
    return cvx_penalty(M, "l21")


def variables(count, *shape):
    return [cp.Variable(shape) for _ in range(count)]


def tensor_nuclear(slices):
    """By the block-circulant matrix."""
    k = len(slices)
    return nuclear(cp.bmat([[slices[(i - j) % k] for j in range(k)] for i in range(k)])) / k


def unfoldings(slices):
    flat = cp.vstack([cp.vec(M, order="C") for M in slices])
    return (nuclear(cp.hstack(slices)) + nuclear(cp.vstack(slices)) + nuclear(flat)) / 3


def cvx_model(name, x):
    """The objective and the constraints, for the page's data ``x``."""
    X, Z, L, Zs, Ts = (
        x.X,
        *variables(1, 12, 12),
        *variables(1, 6, 12),
        variables(3, 12, 12),
        variables(3, 5, 4),
    )
    errors = [V - V @ Zv for V, Zv in zip(x.views, Zs, strict=True)]
    spikes = sum(l1(x.spiky[..., k] - Ts[k]) for k in range(3))
    known = [cp.multiply(x.known[..., k], x.T[..., k] - Ts[k]) == 0 for k in range(3)]
    W, w, pixels = cp.Variable((4, 12)), cp.Variable(11), np.eye(12).reshape(12, 3, 4)
    edges = np.hstack([np.diff(pixels, axis=axis).reshape(12, -1) for axis in (1, 2)])
    models = {
        "Two errors": lambda: [nuclear(Z) + 0.3 * l1(L) + 0.5 * l21(X - X @ Z - L)],
        "Total variation on a scene": lambda: [
            nuclear(W) + 0.05 * l1(W @ edges) + l21(X - X[:, ::3] @ W)
        ],
        "Positive semidefinite LRR": lambda: [cp.trace(Z) + l21(X - X @ Z), Z == Z.T, Z >> 0],
        "Structure-constrained LRR": lambda: [
            nuclear(Z) + l1(cp.multiply(x.W, Z)) + l21(X - X @ Z)
        ],
        "Low-rank and sparse subspace clustering": lambda: [
            nuclear(Z) + 0.1 * l1(Z) + 5 * squares(X - X @ Z),
            cp.diag(Z) == 0,
        ],
        "Multi-task affinity pursuit": lambda: [
            sum(map(nuclear, Zs))
            + sum(map(l21, errors))
            + 0.1 * l21(cp.vstack([cp.vec(M, order="C") for M in Zs]))
        ],
        "t-SVD multi-view clustering": lambda: [
            tensor_nuclear([cp.vstack([M[k] for M in Zs]).T for k in range(12)])
            + 0.5 * l21(cp.vstack(errors))
        ],
        "A consensus of views": lambda: [
            nuclear(Z) + sum(map(l21, errors)) + 0.3 * sum(squares(M - Z) for M in Zs)
        ],
        "Robust multi-view spectral clustering": lambda: [
            nuclear(Z) + 0.1 * sum(l1(P - Z) for P in x.P),
            Z >= 0,
            cp.sum(Z, 0) == 1,
        ],
        "Matrix completion": lambda: [nuclear(L), cp.multiply(x.seen, X - L) == 0],
        "Matrix completion with noise": lambda: [
            nuclear(L) + 2 * squares(cp.multiply(x.seen, X - L))
        ],
        "Improved graph clustering": lambda: [
            nuclear(Z) + l1(cp.multiply(x.C, x.G.astype(float) - Z)),
            Z >= 0,
            Z <= 1,
        ],
        "The trace lasso": lambda: [nuclear(x.A @ cp.diag(w)) + squares(x.b - x.A @ w)],
        "Tensor RPCA by the sum of nuclear norms": lambda: [unfoldings(Ts) + 0.4 * spikes],
        "Tensor completion by the sum of nuclear norms": lambda: [unfoldings(Ts), *known],
        "Tensor RPCA by the tensor nuclear norm": lambda: [tensor_nuclear(Ts) + spikes / 15**0.5],
        "Tensor completion by the tensor nuclear norm": lambda: [tensor_nuclear(Ts), *known],
    }
    return models[name]()


def test_the_page_has_its_models_in_at_most_five_lines_each():
    assert len(CODE) == 17
    assert max(len(re.findall(r".+\n", code)) for code in CODE.values()) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("name", CODE)
def test_a_model_agrees_with_cvxpy(name):
    shared = CODE["Tensor RPCA by the sum of nuclear norms"].split("found =")[0]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec(SETUP + shared + CODE[name], names := {})
    found, (objective, *constraints) = names["found"], cvx_model(name, SimpleNamespace(**names))
    error = abs(cvx_minimum(objective, constraints) / float(found.objective) - 1)
    assert found.converged
    assert np.isinf(found.gap) == (name == "A consensus of views")
    assert error <= min(found.gap + 1e-7, 1e-5)
