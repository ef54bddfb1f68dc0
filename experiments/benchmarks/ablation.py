"""What each device of the search is worth: the error on both suites with that one left out."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments import suite
from experiments.common import classes, error, table
from jaxlrr._clustering import score, search
from jaxlrr._compile import jit_unoptimised

Rule = Callable[[np.ndarray, int], jaxlrr.Clustering]


def with_constant(module: Any, name: str, value: Any) -> Rule:
    """The search with another value for one name. The ranking is compiled anew, to see it."""
    rank = inspect.unwrap(search._best_ranked)
    anew = jit_unoptimised(lambda tables, *, width: rank(tables, width=width))

    def rule(X: np.ndarray, k: int) -> jaxlrr.Clustering:
        with mock.patch.object(module, name, value), mock.patch.multiple(search, _best_ranked=anew):
            return jaxlrr.cluster(X, k)

    return rule


def without_criterion(index: int) -> Rule:
    mean_rank = score.mean_rank
    return with_constant(score, "mean_rank", lambda x: mean_rank(jnp.delete(x, index, 1)))


RULES: dict[str, Rule] = {
    "nothing": jaxlrr.cluster,
    "centred and kernel features": lambda X, k: jaxlrr.cluster(X, k, features="linear"),
    "equal lengths": lambda X, k: jaxlrr.cluster(X, k, normalize=False),
    "sparse graphs": lambda X, k: jaxlrr.cluster(X, k, graph="dense"),
    "6 neighbours": lambda X, k: jaxlrr.cluster(X, k, graph=20),
    "20 neighbours": lambda X, k: jaxlrr.cluster(X, k, graph=6),
    "more eigenvectors": lambda X, k: jaxlrr.cluster(X, k, eigenvectors=k),
    "purity": without_criterion(0),
    "clarity": without_criterion(1),
    "evenness": without_criterion(2),
    "agreement": without_criterion(3),
    "the head start": with_constant(search, "_HEAD_START", 0),
}


def main() -> None:
    warnings.simplefilter("ignore")
    found = []
    for name in tqdm([*suite.FILES, *suite.WIDER]):
        X, truth = suite.shuffled(name, 0)
        found.append([error(truth, rule(X, classes(truth)).labels) for rule in RULES.values()])
    errors = np.array(found)
    parts = errors[:12], errors[12:], errors[::2], errors[1::2]
    rows = zip(RULES, *(part.mean(0) for part in parts), strict=True)
    table("Mean error (%)", ["left out", "suite", "wider", "odd rows", "even rows"], rows)


if __name__ == "__main__":
    main()
