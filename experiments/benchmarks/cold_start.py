"""A plain loop of ``cluster`` over Hopkins155 in a cold process, with imports and compiling."""

import os
import subprocess
import sys

from tqdm import tqdm

from experiments.benchmarks.numpy_rivals import algorithm_1
from experiments.common import data_folder, motion_sequences, table, timed

LOOP = """
import sys, jaxlrr
for X, truth in jaxlrr.datasets.hopkins155(sys.argv[1]).values():
    jaxlrr.cluster(X, truth.max(), 4.0).labels.block_until_ready()
"""


def main() -> None:
    rival = sum(timed(algorithm_1, X, 4.0)[1] for X, _ in tqdm(motion_sequences().values()))
    rows = [["Algorithm 1 in NumPy, solving only", rival, 1.0]]
    for name, x64 in (("float64", "1"), ("float32", "0")):
        environment = {**os.environ, "JAX_ENABLE_X64": x64, "JAX_ENABLE_COMPILATION_CACHE": "0"}
        command = [sys.executable, "-c", LOOP, str(data_folder() / "hopkins155")]
        seconds = timed(subprocess.run, command, env=environment, check=True)[1]
        rows.append([f"cluster, {name}", seconds, seconds / rival])
    table("All 156 sequences", ["", "seconds", "ratio"], rows)


if __name__ == "__main__":
    main()
