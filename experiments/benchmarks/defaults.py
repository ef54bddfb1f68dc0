"""On the twelve sets: the estimate of k, and how the search's rules fare on a set left out."""

import itertools
import warnings

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments import suite
from experiments.common import classes, error, table

# Each rule is a graph, or None to search for it, and whether to search for more eigenvectors.
RULES = list(itertools.product([None, "dense", 6, 20], [True, False]))


def main() -> None:
    warnings.filterwarnings("ignore", "No candidate")
    counts, found = [], []
    for name in tqdm(suite.FILES):
        X, truth = suite.load(name)
        X, k = X.astype(np.float32), classes(truth)
        counts.append([name, k, int(jaxlrr.cluster(X).k)])
        fits = (
            jaxlrr.cluster(X, k, graph=g, eigenvectors=None if more else k) for g, more in RULES
        )
        found.append([error(truth, fit.labels) for fit in fits])
    table("k", ["", "true", "estimated"], counts)
    errors = np.array(found)
    rows = [[*rule, mean] for rule, mean in zip(RULES, errors.mean(0), strict=True)]
    table("Mean error (%)", ["graph", "more eigenvectors", ""], rows)
    best_on_the_others = np.argmin(errors.sum(0) - errors, 1)
    left_out = errors[np.arange(len(errors)), best_on_the_others]
    print(f"With the rule that is best on the other eleven sets: {left_out.mean():.2f}%")


if __name__ == "__main__":
    main()
