"""Each built-in ``rank`` beside the nuclear norm, on Hopkins155 and yaleb10, in float32.

The parameters were fixed in advance. Each has its error at three values of lam.
"""

import warnings
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, labelled, motion_sequences, padded, table
from jaxlrr import penalties

# For data whose subspaces have r dimensions in all.
RANKS: dict[str, Callable[[int], jaxlrr.Penalty | None]] = {
    "nuclear norm": lambda r: None,
    "schatten(0.5)": lambda r: penalties.schatten(0.5),
    "log_det(1)": lambda r: penalties.log_det(1.0),
    "truncated_nuclear(r)": penalties.truncated_nuclear,
}


def report(title: str, problems: list[tuple], dim: int, lams: list[float]) -> None:
    rows = []
    for name, rank in RANKS.items():
        records = []
        for X, truth in tqdm(problems, name):
            X, k = X.astype(np.float32), classes(truth)
            fits = (jaxlrr.cluster(X, k, lam, rank=rank(k * dim)) for lam in lams)
            records.append(
                [[error(truth, x.labels), x.solution.iterations, x.status] for x in fits]
            )
        errors, steps, statuses = np.array(records).T
        rows.append([name, *errors.mean(1), int(np.median(steps)), np.count_nonzero(statuses)])
    table(title, ["", *(f"lam={lam}" for lam in lams), "median steps", "not converged"], rows)


def main() -> None:
    warnings.simplefilter("ignore")
    # A term of the caller's is compiled for each shape, so pad to a few.
    motions = [(padded(X), y) for name, (X, y) in motion_sequences().items() if name != "dancing"]
    report("Mean error (%) on the 155", motions, 4, [1, 2, 4])
    report("Error (%) on yaleb10", [labelled("faces/yaleb10.mat")], 9, [0.045, 0.09, 0.18])


if __name__ == "__main__":
    main()
