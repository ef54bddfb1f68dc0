"""Draw the pictures of the README and the manual, from synthetic data."""

from pathlib import Path

import jax

import jaxlrr
from jaxlrr import alm, plot

DOCS = Path(__file__).parents[1] / "docs"


def history(state: alm.State, steps: int) -> jaxlrr.Solution:
    return jax.lax.scan(lambda s, _: (s := alm.step(s), alm.solution(s)), state, length=steps)[1]


def main() -> None:
    X = jaxlrr.datasets.union_of_subspaces(noise=0.2, outliers=30).X
    plot.summary(jaxlrr.cluster(X, outliers="auto")).savefig(DOCS / "summary.png", dpi=80)

    X = jaxlrr.datasets.union_of_subspaces(
        k=3, ambient_dim=20, samples_per_subspace=10, noise=0.2
    ).X
    runs = {
        "default": history(alm.init(X, 0.5), 20),
        "Algorithm 1": history(alm.init(X, 0.5, method="inexact_alm"), 200),
    }
    plot.convergence(runs).savefig(DOCS / "convergence.png", dpi=80)


if __name__ == "__main__":
    main()
