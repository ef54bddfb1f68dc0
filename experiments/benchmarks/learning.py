"""Learn lam and a linear feature map with optax, then score problems never seen in training."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import trange

import jaxlrr
from experiments.common import error, table, yale_caltech

Problem = tuple[np.ndarray, np.ndarray]
Source = Callable[[], Problem]
Parameters = dict[str, jax.Array]

BATCH, STEPS, TEST_PROBLEMS = 4, 200, 40


def features(parameters: Parameters, X: jax.Array | np.ndarray) -> jax.Array:
    """Unit columns, so that the map cannot win by shrinking the data."""
    F = parameters["map"] @ X
    return F / jnp.linalg.norm(F, axis=0, keepdims=True)


def loss(parameters: Parameters, X: jax.Array, labels: jax.Array) -> jax.Array:
    """The pairwise loss of one problem."""
    W = jaxlrr.relaxed_affinity(features(parameters, X), jnp.exp(parameters["log_lam"]), tol=1e-4)
    return jaxlrr.losses.pairwise(W, labels)


optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.01, STEPS)), STEPS)


@jax.jit
def step(parameters: Parameters, state: optax.OptState, X: jax.Array, labels: jax.Array) -> tuple:
    """One update. A failed solve gives NaN, and the optimiser then skips it."""
    gradient = jax.grad(lambda p: jax.vmap(loss, (None, 0, 0))(p, X, labels).mean())(parameters)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(parameters, updates), state


def score(parameters: Parameters, problems: list[Problem]) -> float:
    """The mean segmentation error in percent."""
    lam = jnp.exp(parameters["log_lam"])
    results = [
        jaxlrr.cluster(features(parameters, X), y.max() + 1, lam, tol=1e-4) for X, y in problems
    ]
    return float(
        np.mean([error(y, result.labels) for (_, y), result in zip(problems, results, strict=True)])
    )


def before_and_after(train: Source, test: Source) -> tuple[float, float]:
    """Start from the identity map with the best fixed lam on the training problems."""
    tuning, unseen = [train() for _ in range(10)], [test() for _ in range(TEST_PROBLEMS)]
    starts = [
        {"map": jnp.eye(len(tuning[0][0])), "log_lam": jnp.log(np.float64(lam))}
        for lam in (0.3, 0.6, 1.2, 2.5, 5)
    ]
    start = parameters = min(starts, key=lambda parameters: score(parameters, tuning))
    state = optimiser.init(parameters)
    for _ in trange(STEPS, leave=False):
        X, labels = map(np.stack, zip(*(train() for _ in range(BATCH)), strict=True))
        parameters, state = step(parameters, state, X, labels)
    return score(start, unseen), score(parameters, unseen)


def buried_subspaces(seed: int) -> tuple[Source, Source]:
    """Three new planes in 12 dimensions for each problem, mixed with 20 nuisance features."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.qr(rng.normal(size=(32, 32)))[0]

    def draw() -> Problem:
        planes = np.linalg.qr(rng.normal(size=(3, 12, 2)))[0]
        signal = np.hstack(list(planes @ rng.normal(size=(3, 2, 20))))
        signal += 0.02 * rng.normal(size=signal.shape)
        return mixing @ np.vstack([signal, rng.normal(size=(20, 60))]), np.repeat(range(3), 20)

    return draw, draw


def faces(seed: int) -> tuple[Source, Source]:
    """Six images each of ten people, from 19 people for training and the other 19 for testing."""
    rng, (X, truth) = np.random.default_rng(seed), yale_caltech()
    people = np.split(rng.permutation(38), 2)
    basis = np.linalg.svd(X[:, np.isin(truth, people[0])], full_matrices=False)[0][:, :60]

    def draw(group: np.ndarray) -> Problem:
        chosen = rng.choice(group, 10, replace=False)
        images = [
            rng.choice(np.flatnonzero(truth == person), 6, replace=False) for person in chosen
        ]
        return basis.T @ X[:, np.concatenate(images)], np.repeat(range(10), 6)

    return lambda: draw(people[0]), lambda: draw(people[1])


def main() -> None:
    rows = []
    for sources in (buried_subspaces, faces):
        errors = np.array([before_and_after(*sources(seed)) for seed in range(5)])
        rows.append([sources.__name__, *(f"{e.mean():.1f} +/- {e.std():.1f}" for e in errors.T)])
    table("Error (%) on unseen problems, over five seeds", ["", "before", "after"], rows)


if __name__ == "__main__":
    main()
