"""Labels and outlier scores for new samples."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering import graph, subspaces
from jaxlrr._clustering.embedding import quarter_root
from jaxlrr._clustering.kmeans import spread
from jaxlrr._clustering.plan import Choice
from jaxlrr._engine.task import Task, reduce
from jaxlrr._math.linalg import directions, divide, lengths, norm, peak
from jaxlrr._math.norms import ERROR_NORMS, ErrorNorm
from jaxlrr._math.programs import compiled
from jaxlrr._math.svd import rough_svd
from jaxlrr._problems.columnwise import Columnwise
from jaxlrr._problems.completion import completed_from
from jaxlrr._problems.frame import rescaled
from jaxlrr._solution import DenseSolution, Solution
from jaxlrr._types import PerSample, Scalar

# New samples are compared with at most this many of the clustered ones.
_FITTED = 8192
_BLOCK = 512


class Fitted(NamedTuple):
    """What a clustering knows."""

    solution: Solution
    labels: PerSample
    k: Scalar
    threshold: Scalar
    scales: PerSample | None
    choice: Choice


@compiled
def predict(
    X: Annotated[Array, "d q"],
    empty: Annotated[Array, "q"],
    missing: Annotated[Array, "d q"] | None,
    fitted: Fitted,
    *,
    error: ErrorNorm,
    shape: graph.Shape,
    own_dictionary: bool,
) -> tuple[Annotated[Array, "q"], Annotated[Array, "q"]]:
    """The cluster of each column of ``X``, and the length of its error.

    The label is -1 for an outlier, and for an ``empty`` sample, of which nothing was observed.
    """
    X, (sol, labels, k, threshold, scales, choice) = lax.stop_gradient((X, fitted))
    sol, valid = rescaled(sol, scales, own_dictionary), jnp.isfinite(X).all(0)
    chosen = spread(jax.random.key(0), len(labels), _FITTED)
    old = sol.AV @ sol.W[:, chosen] + sol.E[:, chosen]
    labels = jnp.where(jnp.any(old, 0), labels[chosen], -1)
    X = jnp.where(valid, X, 0)
    if missing is not None:
        X = completed_from(X, missing, old, jnp.zeros_like(old, bool))
    X = jnp.where(choice.normalize, directions(X) * lengths(old).max(), X)
    root = quarter_root(sol.W)
    held, adapted = _error_lengths(X, sol, root, choice.lam, error)
    scores = jnp.where((held > threshold) & (adapted <= threshold), adapted, held)
    scores = jnp.where(valid, scores, jnp.nan)

    def by_subspace() -> Array:
        members = directions(old) * (labels >= 0)
        frame = subspaces.frame(members, rough_svd(members), None)
        return jnp.argmin(subspaces.distances(frame, labels, k, shape.width, directions(X)), 0)

    def by_neighbours() -> Array:
        # For a sample x of the dictionary U S V^T, its row of V is S^-1 U^T x.
        B = sol.AV / peak(sol.AV)
        embed = (divide(B, norm(B, 0) ** 2) @ root).T
        nodes = directions(embed @ directions(old)).T * (labels >= 0)[:, None]
        members = jax.nn.one_hot(labels, shape.width, dtype=jnp.float32)

        def vote(row: Array) -> Array:
            cosines = graph.cosines(row[None], nodes)
            return jnp.argmax(graph.averaged(cosines, members, choice.neighbours, shape))

        return lax.map(vote, directions(embed @ directions(X)).T, batch_size=_BLOCK)

    embeds = own_dictionary and not isinstance(sol, DenseSolution)
    found = lax.cond(choice.neighbours > 0, by_neighbours, by_subspace) if embeds else by_subspace()
    inlier = (scores <= threshold) & (labels.max() >= 0) & ~empty
    return jnp.where(inlier, found, -1).astype(jnp.int32), scores


def _error_lengths(
    X: Array, sol: Solution, P: Array, lam: Array, error: ErrorNorm
) -> tuple[Array, Array]:
    """Each column's error with the fitted low-rank structure held fixed, and had it adapted.

    ``||W||_*`` is the least ``(||P^-1 W||_F^2 + ||P||_F^2) / 2``, reached at
    ``P = (W W^T)^(1/4)``. With ``P`` fixed, each column solves
    ``min ||u||^2 / 2 + lam g(x - A V P u)``, which is the solver's own first step from zero, and
    gives a fitted sample its own error back.

    An inlier beyond the few fitted samples of its subspace needs a long ``w = P u``, and so is
    left in part as error. In the fit it would have made that ``1 + ||w||^2`` times cheaper.
    """
    if error.entrywise:  # That step needs a norm that rotation leaves alone.
        error, lam = ERROR_NORMS["l21"], lengths(sol.dual).max()
    reduction = reduce(X, sol.AV @ P).at_numerical_rank()
    lam = lam * (reduction.data_unit / reduction.Z_unit**2)
    lam = lam * reduction.data_unit if error.degree == 2 else lam
    zero, penalty = jnp.zeros((len(reduction.svd.s), X.shape[1]), X.dtype), jnp.ones(1, X.dtype)

    def step(lams: Array, _: None) -> tuple[Array, Array]:
        problem = Columnwise(Task(reduction, lams, None, error))
        problem.newton_steps = 40
        (u,), _, ridge = problem.fit((zero,), penalty, jnp.zeros_like(X[0]))
        w = (P @ reduction.svd.Vt.T) @ u * reduction.Z_unit
        E = ridge * problem.multiplier((zero,), penalty, ridge)
        return lam * (1 + norm(w, 0) ** 2), lengths(E) * reduction.data_unit

    held, *_, adapted = lax.scan(step, jnp.full_like(X[0], lam), length=4)[1]
    return held, adapted
