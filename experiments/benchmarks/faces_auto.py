"""Images with lam chosen without labels, against the best lam of the grid; and new samples."""

import numpy as np
from sklearn.datasets import load_digits
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, labelled, table, yale_caltech


def main() -> None:
    digits = load_digits()
    sets = {
        "yaleb10": labelled("faces/yaleb10.mat"),
        "ORL": labelled("faces/ORL_32x32.mat"),
        "Yale-Caltech": yale_caltech(),
        "digits": (digits.data.T, digits.target),
    }
    rows = []
    for name, (X, truth) in tqdm(sets.items()):
        k = classes(truth)
        chosen = jaxlrr.cluster(X, k)
        assert chosen.candidates is not None
        lams = chosen.candidates.lams.tolist()
        best = min(error(truth, jaxlrr.cluster(X, k, lam, tol=1e-4).labels) for lam in lams)
        rows.append([name, error(truth, chosen.labels), best])
    table("Error (%)", ["", "chosen lam", "best lam of the grid"], rows)

    X, truth = sets["Yale-Caltech"]
    faces = np.random.default_rng(0).permutation(np.flatnonzero(truth >= 0))
    old, new = np.array_split(faces, 2)
    predicted = jaxlrr.cluster(X[:, old], 38).predict(X[:, new])[0]
    together = np.asarray(jaxlrr.cluster(X[:, faces], 38).labels)[len(old) :]
    row = [error(truth[new], predicted), error(truth[new], together)]
    table("Error (%) on half of the faces", ["fitted on the other half", "fitted on all"], [row])


if __name__ == "__main__":
    main()
