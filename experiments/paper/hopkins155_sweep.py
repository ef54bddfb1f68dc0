"""Hopkins155: the influence of lam (Fig. 8), by vmap, and the best lam for each sequence."""

from functools import partial

import jax
import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, motion_sequences, padded, table

LAMS = np.array([0.05, 0.1, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4, 5, 6, 10, 20])


@partial(jax.jit, static_argnums=1)
def sweep(X: jax.Array, k: int) -> jax.Array:
    """The labels at every lam."""
    return jax.vmap(lambda lam: jaxlrr.cluster(X, k, lam, tol=1e-4).labels)(LAMS)


def main() -> None:
    errors = np.array(
        [
            [error(truth, labels) for labels in np.asarray(sweep(padded(X), classes(truth)))]
            for X, truth in tqdm(motion_sequences().values())
        ]
    )
    table(
        "Mean error (%) on the 156",
        ["lam", *(f"{lam:g}" for lam in LAMS)],
        [["error", *errors.mean(0)]],
    )
    print("\nPaper: 1.69 to 2.81 for lam from 1 to 6.")
    print(f"With the best lam for each sequence: {errors.min(1).mean():.2f} (paper: 0.07).")


if __name__ == "__main__":
    main()
