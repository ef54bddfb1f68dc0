"""Learning through the solver with optax: a feature map with its lam, and a dictionary."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from tqdm import trange

import jaxlrr
from experiments.common import error, labelled, run_parts, table, yale_caltech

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


def feature_map() -> None:
    """Learn lam and a linear map, then score problems never seen in training."""
    rows = []
    for sources in (buried_subspaces, faces):
        errors = np.array([before_and_after(*sources(seed)) for seed in range(5)])
        rows.append([sources.__name__, *(f"{e.mean():.1f} +/- {e.std():.1f}" for e in errors.T)])
    table("Error (%) on unseen problems, over five seeds", ["", "before", "after"], rows)


def digits() -> None:
    """The example of docs/learning.md: with half of the labels, and without the LRR layer."""
    images, classes = load_digits(return_X_y=True)
    truth, adam = np.repeat(np.arange(5), 8), optax.apply_if_finite(optax.adam(0.01), 150)
    is_known = np.arange(40) % 2 == 0

    def problems(rng: np.random.Generator, count: int, first: int, last: int) -> np.ndarray:
        pools = [first + np.flatnonzero(classes[first:last] == x) for x in range(10)]
        chosen = [
            [rng.choice(pools[x], 8, False) for x in rng.permutation(10)[:5]] for _ in range(count)
        ]
        return images[np.reshape(chosen, (count, 40))].transpose(0, 2, 1).astype(np.float32) / 16

    def by_lrr(parameters: Parameters, X: jax.Array) -> jax.Array:
        return jaxlrr.affinity(
            jaxlrr.solve(features(parameters, X), jnp.exp(parameters["log_lam"]))
        )

    def plain(parameters: Parameters, X: jax.Array) -> jax.Array:
        return (features(parameters, X).T @ features(parameters, X)) ** 4

    def errors(affinity: Callable, labels: np.ndarray, where: np.ndarray | None) -> list[str]:
        def batch_loss(parameters: Parameters, batch: jax.Array) -> jax.Array:
            return jax.vmap(
                lambda X: jaxlrr.losses.pairwise(affinity(parameters, X), labels, where)
            )(batch).mean()

        @jax.jit
        def update(parameters: Parameters, state: optax.OptState, batch: jax.Array) -> tuple:
            change, state = adam.update(jax.grad(batch_loss)(parameters, batch), state)
            return optax.apply_updates(parameters, change), state

        def mean_error(parameters: Parameters, unseen: np.ndarray) -> float:
            cuts = (jaxlrr.spectral_clustering(affinity(parameters, X), 5) for X in unseen)
            return float(np.mean([error(truth, cut) for cut in cuts]))

        found = []
        for rng in map(np.random.default_rng, range(3)):
            start = {"map": jnp.array(rng.normal(size=(16, 64)) / 8), "log_lam": jnp.zeros(())}
            parameters, state, unseen = start, adam.init(start), problems(rng, 40, 1200, 1797)
            for _ in range(150):
                parameters, state = update(parameters, state, problems(rng, 4, 0, 1200))
            found.append([mean_error(start, unseen), mean_error(parameters, unseen)])
        return [f"{x.mean():.1f} +/- {x.std():.1f}" for x in np.transpose(found)]

    with jax.enable_x64(False):
        rows = [
            ["the LRR layer", *errors(by_lrr, truth, None)],
            ["half of the labels, by where", *errors(by_lrr, truth, is_known)],
            ["half of the labels, by -1", *errors(by_lrr, np.where(is_known, truth, -1), None)],
            ["the plain affinity", *errors(plain, truth, None)],
        ]
    table("Error (%) on 40 unseen problems, over three seeds", ["", "before", "after"], rows)


def learned_dictionary(X: np.ndarray, atoms: int, lam: float, steps: int, rate: float) -> jax.Array:
    """The corrected data, after Adam has lowered the l1 objective over unit atoms."""
    adam = optax.adam(rate)

    def solved(A: jax.Array) -> jaxlrr.Solution:
        A = A / jnp.linalg.norm(A, axis=0)
        return jaxlrr.solve(X, lam, dictionary=A, error="l1", tol=1e-3)

    @jax.jit
    def update(A: jax.Array, state: optax.OptState) -> tuple:
        change, state = adam.update(jax.grad(lambda A: solved(A).objective)(A), state)
        return A + change, state

    chosen = X[:, np.random.default_rng(0).choice(X.shape[1], atoms, replace=False)]
    A = jnp.asarray(chosen / np.linalg.norm(chosen, axis=0))
    state = adam.init(A)
    for _ in trange(steps, leave=False):
        A, state = update(A, state)
    return solved(A).corrected


def corrections(
    clean: np.ndarray, X: np.ndarray, lams: dict[str, list[float]], **learning: Any
) -> list[list[str]]:
    """A row for each method, with its relative error at each of its values of ``lam``."""
    methods: dict[str, Callable[[float], Any]] = {
        "learned": lambda lam: learned_dictionary(X, lam=lam, **learning),
        "A = X": lambda lam: jaxlrr.solve(X, lam, error="l1", tol=1e-3).corrected,
        "rpca": lambda lam: jaxlrr.models.rpca(X, lam, tol=1e-3).corrected,
    }

    def relative_error(found: Any) -> str:
        return f"{np.linalg.norm(found - clean) / np.linalg.norm(clean):.3f}"

    with jax.enable_x64(False):
        return [["X itself", relative_error(X)]] + [
            [name, ", ".join(f"{lam}: {relative_error(method(lam))}" for lam in lams[name])]
            for name, method in methods.items()
        ]


def dictionary() -> None:
    """Five subspaces of dimension 4 in 60, with unit Gaussian spikes in 15% of the entries."""
    lams = {
        "learned": [0.07, 0.1, 0.15, 0.2, 0.3],
        "A = X": [0.01, 0.015, 0.02, 0.03, 0.04, 0.06],
        "rpca": [0.05, 0.06, 0.07, 0.08, 0.1, 0.12],
    }
    for seed in range(3):
        rng = np.random.default_rng(seed)
        bases = np.linalg.qr(rng.normal(size=(5, 60, 4)))[0]
        clean = np.hstack(list(bases @ rng.normal(size=(5, 4, 40))))
        spikes = (rng.random(clean.shape) < 0.15) * rng.normal(size=clean.shape)
        X = (clean + spikes).astype(np.float32)
        rows = corrections(clean, X, lams, atoms=25, steps=150, rate=0.02)
        table(f"Seed {seed}", ["", "lam: relative error"], rows)


def face_dictionary() -> None:
    """yaleb10 at half its resolution, with 15% of the pixels replaced at random."""
    rng, X = np.random.default_rng(0), labelled("faces/yaleb10.mat")[0]
    clean = X.reshape(21, 2, 24, 2, -1).mean((1, 3)).reshape(504, -1) / X.max()
    X = np.where(rng.random(clean.shape) < 0.15, rng.random(clean.shape), clean).astype(np.float32)
    lams = {
        "learned": [0.05, 0.1, 0.2, 0.4],
        "A = X": [0.003, 0.005, 0.008, 0.012],
        "rpca": [0.03, 0.04, 0.05, 0.06],
    }
    rows = corrections(clean, X, lams, atoms=60, steps=100, rate=0.005)
    table("yaleb10", ["", "lam: relative error"], rows)


if __name__ == "__main__":
    run_parts(feature_map, digits, dictionary, face_dictionary)
