"""Labels and outlier scores for new samples."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._clustering import subspaces
from jaxlrr._clustering.embedding import quarter_root
from jaxlrr._clustering.kmeans import spread
from jaxlrr._engine.task import Task, reduce
from jaxlrr._math.linalg import lengths
from jaxlrr._math.norms import ERROR_NORMS, ErrorNorm
from jaxlrr._math.tracing import compiled
from jaxlrr._problems.columnwise import Columnwise
from jaxlrr._solution import Solution
from jaxlrr._types import PerSample, Scalar

# The subspaces are fitted to at most this many of the clustered samples.
_FITTED = 8192


@compiled
def predict(
    X: Annotated[Array, "d q"],
    sol: Solution,
    labels: PerSample,
    k: Scalar,
    lam: Scalar,
    threshold: Scalar,
    *,
    error: ErrorNorm,
    width: int,
) -> tuple[Annotated[Array, "q"], Annotated[Array, "q"]]:
    """The nearest cluster of each column of ``X``, or -1, and the length of its error."""
    X, sol, lam = jax.lax.stop_gradient((X, sol, lam))
    valid = jnp.isfinite(X).all(0)
    X = jnp.where(valid, X, 0)
    scores = jnp.where(valid, _error_lengths(X, sol, lam, error), jnp.nan)

    chosen = spread(jax.random.key(0), len(labels), _FITTED)
    fitted, labels = sol.AV @ sol.W[:, chosen] + sol.E[:, chosen], labels[chosen]
    labels = jnp.where(jnp.any(fitted, 0), labels, -1)
    frame = subspaces.frame(fitted * (labels >= 0), None)
    table = subspaces.distances(
        frame.coordinates(fitted), labels, frame.ridge, k, width, new=frame.coordinates(X)
    )
    inlier = (scores <= threshold) & jnp.isfinite(table.min(0))
    return jnp.where(inlier, jnp.argmin(table, 0), -1).astype(jnp.int32), scores


def _error_lengths(X: Array, sol: Solution, lam: Array, error: ErrorNorm) -> Array:
    """Each column's error with the fitted low-rank structure held fixed.

    ``||W||_*`` is the least ``(||P^-1 W||_F^2 + ||P||_F^2) / 2``, reached at
    ``P = (W W^T)^(1/4)``. With ``P`` fixed, each column solves
    ``min ||u||^2 / 2 + lam g(x - A V P u)``, which is the solver's own first step from zero, and
    gives a fitted sample its own error back.
    """
    if error.entrywise:  # That step needs a norm that rotation leaves alone.
        error, lam = ERROR_NORMS["l21"], lengths(sol.dual).max()
    reduction = reduce(X, sol.AV @ quarter_root(sol.W))
    reduction = reduction.at_numerical_rank()
    lam = lam * (reduction.data_unit / reduction.Z_unit**2)
    lam = lam * reduction.data_unit if error.degree == 2 else lam
    problem = Columnwise(Task(reduction, lam, None, error))
    problem.newton_steps = 40
    zero = jnp.zeros((problem.U.shape[1], X.shape[1]), X.dtype)
    penalty = jnp.ones(1, X.dtype)
    ridge = problem.fit((zero,), penalty, jnp.zeros_like(X[0])).ridge
    return lengths(ridge * problem.multiplier((zero,), penalty, ridge)) * reduction.data_unit
