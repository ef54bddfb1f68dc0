"""Hopkins155: the influence of lam (Fig. 8), and the best lam for each sequence."""

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, motion_sequences, table

LAMS = np.array([0.05, 0.1, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4, 5, 6, 10, 20])


def sweep(X: np.ndarray, truth: np.ndarray) -> list[float]:
    """The error at every lam."""
    return [error(truth, jaxlrr.cluster(X, classes(truth), lam, tol=1e-4).labels) for lam in LAMS]


def main() -> None:
    errors = np.array([sweep(X, np.asarray(y)) for X, y in tqdm(motion_sequences().values())])
    table(
        "Mean error (%) on the 156",
        ["lam", *(f"{lam:g}" for lam in LAMS)],
        [["error", *errors.mean(0)]],
    )
    print("\nPaper: 1.69 to 2.81 for lam from 1 to 6.")
    print(f"With the best lam for each sequence: {errors.min(1).mean():.2f} (paper: 0.07).")


if __name__ == "__main__":
    main()
