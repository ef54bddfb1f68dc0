"""Yale-Caltech: error correction (Fig. 10). The picture shows the data, so do not publish it."""

import numpy as np
from matplotlib.figure import Figure

import jaxlrr
from experiments.common import output, yale_caltech


def main() -> None:
    X, truth = yale_caltech()
    sol = jaxlrr.solve(X, 0.08)
    ranked = np.argsort(-np.asarray(jaxlrr.outlier_scores(sol)))
    shown = [*ranked[truth[ranked] >= 0][:60:10], *ranked[truth[ranked] < 0][100:400:150]]
    figure = Figure(figsize=(9, 4), layout="constrained")
    for ax, name, M in zip(
        figure.subplots(3), ("X", "XZ", "E"), (X, sol.corrected, sol.E), strict=True
    ):
        ax.imshow(np.hstack([np.asarray(M)[:, j].reshape(20, 20) for j in shown]), cmap="gray")
        ax.set(ylabel=name, xticks=[], yticks=[])
    figure.savefig(output("correction.png"))
    print("Wrote", output("correction.png"))


if __name__ == "__main__":
    main()
