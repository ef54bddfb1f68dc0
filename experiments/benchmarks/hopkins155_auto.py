"""Hopkins155 in float32, with lam, and then k, chosen without labels."""

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, motion_sequences, table


def main() -> None:
    sequences, records = motion_sequences(), []
    for X, truth in tqdm(sequences.values()):
        X, k = X.astype(np.float32), classes(truth)
        known, blind = jaxlrr.cluster(X, k, subspace_dim=4), jaxlrr.cluster(X)
        plain = blind if blind.k == k else jaxlrr.cluster(X, k)  # The same search, once k is right.
        records.append([error(truth, known.labels), error(truth, plain.labels), int(blind.k) == k])
    results, the_155 = np.array(records), np.array(list(sequences)) != "dancing"
    means = (f"{x:.3f}" for x in results[the_155, :2].mean(0))
    row = [*means, f"{results[:, 2].sum():.0f} of {len(results)}"]
    table("Mean error (%) on the 155", ["subspace_dim=4", "without it", "k right"], [row])


if __name__ == "__main__":
    main()
