"""Hopkins155: the data (Table I), LRR's error (Tables II and IV) and Algorithm 3 (Table III)."""

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, motion_sequences, table

TAUS = 0.06, 0.07, 0.08, 0.09, 0.10, 0.11
PAPER_RATES = 66.7, 71.2, 77.6, 75.0, 72.4, 71.2
SETTINGS: dict[str, dict] = {
    "Algorithm 1, lam=4, paper's embedding": {
        "lam": 4,
        "method": "inexact_alm",
        "embedding": "paper",
    },
    "optimum, lam=4, paper's embedding": {"lam": 4, "embedding": "paper"},
    "optimum, lam=4": {"lam": 4},
    "optimum, lam=2": {"lam": 2},
}


def describe(X: np.ndarray, k: int) -> tuple[float, ...]:
    """The dimension, the samples, the subspaces, and the error level in thousandths."""
    s = np.linalg.svd(X, compute_uv=False)
    return *X.shape, k, 1000 * float(np.linalg.norm(s[4 * k :]) / np.linalg.norm(s))


def hollow(W: np.ndarray) -> np.ndarray:
    """Without its affinity to itself, a stray sample does not count as a subspace."""
    return W - np.diag(np.diag(W))


def main() -> None:
    sequences = motion_sequences()
    ks = np.array([classes(labels) for _, labels in sequences.values()])
    facts = np.array([describe(X, k) for (X, _), k in zip(sequences.values(), ks, strict=True)])
    paper = {
        "max": "201, 556, 3, 13.0",
        "min": "31, 39, 2, 0.2",
        "mean": "59.7, 295.7, 2.3, 0.9",
        "std": "20.2, 140.8, 0.5, 1.2",
    }
    table(
        "The data",
        ["", "dimension", "samples", "subspaces", "error level (1e-3)", "paper"],
        [[name, *getattr(facts, name)(0), row] for name, row in paper.items()],
    )

    errors, objectives, estimates = [], [], []
    for (X, labels), k in zip(tqdm(sequences.values()), ks, strict=True):
        results = [jaxlrr.cluster(X, k, **options) for options in SETTINGS.values()]
        errors.append([error(labels, result.labels) for result in results])
        objectives.append([float(result.solution.objective) for result in results[:2]])
        W = np.asarray(jaxlrr.affinity(results[0].solution))
        tuned = np.asarray(jaxlrr.affinity(jaxlrr.solve(X, 2, method="inexact_alm")))
        graphs = W, hollow(W), hollow(tuned)
        estimates.append([[int(jaxlrr.estimate_k(W, tau)) for tau in TAUS] for W in graphs])

    the_155 = np.array(list(sequences)) != "dancing"
    rows = [
        [name, e.mean(), e.std(), e.max(), e[the_155].mean()]
        for name, e in zip(SETTINGS, np.array(errors).T, strict=True)
    ]
    table(
        "Segmentation error (%)",
        ["", "mean", "std", "max", "mean on the 155"],
        [["paper", 1.71, 4.85, 33.33, 1.59], *rows],
    )
    excess = 100 * (np.divide(*np.array(objectives).T) - 1)
    print(
        f"\nAlgorithm 1 stops a median {np.median(excess):.1f}% above the optimum, "
        f"and up to {excess.max():.1f}%."
    )

    misses = np.abs(np.array(estimates).swapaxes(0, 1) - ks[:, None])
    table(
        "Algorithm 3, after Algorithm 1",
        ["tau", *map(str, TAUS)],
        [
            ["right, of 156", *(misses[0] == 0).sum(0)],
            ["with a zero diagonal", *(misses[1] == 0).sum(0)],
            ["and lam=2", *(misses[2] == 0).sum(0)],
            ["paper", *(round(rate * 1.56) for rate in PAPER_RATES)],
            ["mean absolute error", *misses[0].mean(0)],
            ["paper", 0.37, 0.30, 0.25, 0.26, 0.29, 0.30],
        ],
    )


if __name__ == "__main__":
    main()
