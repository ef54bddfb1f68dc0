"""Hopkins155 with lam, and then k, chosen without labels."""

import jax
import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, is_held_out, motion_sequences, table

KEYS = 5


def main() -> None:
    sequences = motion_sequences()
    records = []
    for X, truth in tqdm(sequences.values()):
        k, keys = classes(truth), map(jax.random.key, range(KEYS))
        errors = [
            error(truth, jaxlrr.cluster(X, k, subspace_dim=4, key=key).labels) for key in keys
        ]
        blind = jaxlrr.cluster(X)
        plain = blind if blind.k == k else jaxlrr.cluster(X, k)  # The same search, once k is right.
        records.append([*errors, error(truth, plain.labels), int(blind.k) == k, k])

    results, held_out = np.array(records), is_held_out(sequences)
    the_155 = np.array(list(sequences)) != "dancing"
    rows = []
    for name, part in {
        "all": held_out | True,
        "tuning half": ~held_out,
        "held-out half": held_out,
    }.items():
        means = results[part & the_155].mean(0)
        right = f"{results[part, -2].sum():.0f} of {part.sum()}"
        rows.append(
            [name, f"{means[:KEYS].mean():.2f} +/- {means[:KEYS].std():.2f}", means[KEYS], right]
        )
    table("Mean error (%) on the 155", ["videos", "subspace_dim=4", "without it", "k right"], rows)
    for k in (2, 3):
        right = results[results[:, -1] == k, -2]
        print(f"k is right on {right.sum():.0f} of the {len(right)} sequences with {k} motions.")


if __name__ == "__main__":
    main()
