"""The four synthetic figures: dependent subspaces, outliers, corruptions, and all mixed."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxlrr
from experiments.common import error, output, table
from jaxlrr import models
from jaxlrr.datasets import union_of_subspaces

# The mean absolute entry, the paper's "magnitude", of Gaussian data of unit deviation.
MAGNITUDE = (2 / np.pi) ** 0.5


def projector(M: object) -> np.ndarray:
    """The projector onto the column space."""
    U, s, _ = np.linalg.svd(np.asarray(M), full_matrices=False)
    return U[:, s > 1e-4 * s[0]] @ U[:, s > 1e-4 * s[0]].T


def distance(Z: object, clean: object) -> float:
    """The relative distance between the column space of ``Z`` and the true row space."""
    truth = projector(np.transpose(np.asarray(clean)))
    return float(np.linalg.norm(projector(Z) - truth) / np.linalg.norm(truth))


def identifying(X: jax.Array, bad: object) -> dict[float, jaxlrr.Solution]:
    """The solutions, on a grid of lam, whose non-zero columns of ``E`` are the ``bad`` ones."""
    sols = {lam: jaxlrr.solve(X, lam) for lam in np.arange(0.06, 0.6, 0.02).tolist()}
    return {
        lam: sol for lam, sol in sols.items() if np.all((jaxlrr.outlier_scores(sol) > 1e-4) == bad)
    }


def span(values: list[float]) -> str:
    """A range, in words."""
    return f"{min(values):.3g} to {max(values):.3g}" if values else "none"


def dependent() -> tuple[list, np.ndarray]:
    """Fig. 3."""
    data = union_of_subspaces(k=11, subspace_dim=20, ambient_dim=200, samples_per_subspace=20)
    Z = np.abs(jaxlrr.solve_clean(data.X).Z)
    accuracy = 100 - error(np.asarray(data.labels), jaxlrr.spectral_clustering(Z, 11))
    return [["Fig. 3, accuracy", f"{accuracy:.1f}%", "high"]], Z


def outliers() -> tuple[list, np.ndarray]:
    """Fig. 4, with both kinds of coordinates: the paper does not say which it drew."""
    rows = []
    for coordinates, size in (("uniform", 3), ("normal", 3), ("normal", 2), ("normal", 1)):
        data = union_of_subspaces(
            ambient_dim=200, coordinates=coordinates, outliers=50, outlier_scale=size * MAGNITUDE
        )
        sols = identifying(data.X, data.labels < 0)
        exact = [lam for lam, sol in sols.items() if distance(sol.Z, data.clean) < 1e-3]
        rows.append(
            [
                f"Fig. 4, lam of exact recovery, {coordinates}, outliers {size}x",
                span(exact),
                "0.16 to 0.34" * (size == 3),
            ]
        )
    return rows, projector(jaxlrr.solve(data.X, 0.24).Z)


def corruptions() -> tuple[list, np.ndarray]:
    """Fig. 5, over every lam at which ``E`` finds exactly the corrupted samples."""
    rows = []
    for size, paper in ((3.5, "0"), (0.7, "about 40")):
        data = union_of_subspaces(
            ambient_dim=200,
            corrupted_fraction=0.1,
            corruption=size * MAGNITUDE,
        )
        Ps = [projector(sol.Z) for sol in identifying(data.X, data.corrupted).values()]
        degrees = [(np.abs(P) > 1e-3)[np.asarray(data.corrupted)].sum(1).mean() for P in Ps]
        rows.append([f"Fig. 5, degree of samples corrupted {size}x", span(degrees), paper])
    return rows, Ps[-1]


def mixed() -> tuple[list, np.ndarray]:
    """Fig. 6. The paper gives only the total error, 0.63, and not how it is shared."""
    data = union_of_subspaces(
        k=10,
        ambient_dim=2000,
        coordinates="uniform",
        noise=0.1,
        corrupted_fraction=0.1,
        corruption=1.15,
        outliers=100,
    )
    total = np.linalg.norm(data.X - data.clean) / np.linalg.norm(data.clean)
    Z = jaxlrr.solve(data.X, 0.3).Z
    rpca = min(
        distance(models.rpca(data.X, lam, error="l21", tol=1e-3).Z, data.clean)
        for lam in (0.3, 0.45, 0.6, 0.75)
    )
    return [
        ["Fig. 6, total error", total, 0.63],
        ["Fig. 6, LRR at lam=0.3", distance(Z, data.clean), 0.17],
        ["Fig. 6, PCA at the true rank", distance(models.pca(data.X, 40).Z, data.clean), 0.66],
        ["Fig. 6, RPCA l21 at its best lam", rpca, 0.23],
    ], projector(Z)


def main() -> None:
    figure, rows = Figure(figsize=(14, 3.8), layout="constrained"), []
    for ax, experiment in zip(
        figure.subplots(1, 4), (dependent, outliers, corruptions, mixed), strict=True
    ):
        more, P = experiment()
        rows += more
        ax.imshow(np.abs(P), cmap="Blues", vmax=np.quantile(np.abs(P), 0.99))
        ax.set(title=experiment.__name__, xticks=[], yticks=[])
    table("Synthetic data", ["", "ours", "paper"], rows)
    figure.savefig(output("synthetic.png"))
    print("\nWrote", output("synthetic.png"))


if __name__ == "__main__":
    main()
