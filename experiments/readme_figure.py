"""Draw the pictures of the README and the manual."""

import contextlib
import re
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxlrr

DOCS = Path(__file__).parents[1] / "docs"


def idea() -> Figure:
    """Three lines and some outliers in twenty dimensions, before and after."""
    rng = np.random.default_rng(0)
    lines = np.array([[1, 0.2, 0.3], [0.2, 1, -0.3], [-0.6, 0.6, 0.8]])
    lengths = rng.uniform(0.3, 1, (3, 40)) * rng.choice([-1, 1], (3, 40))
    X = np.hstack([np.outer(line, t) for line, t in zip(lines, lengths, strict=True)])
    X = np.hstack([np.pad(X, ((0, 17), (0, 0))), 0.3 * rng.normal(size=(20, 12))])
    X += 0.025 * rng.normal(size=X.shape)
    result = jaxlrr.cluster(X, 3, 0.15, outliers="auto")
    labels = np.asarray(result.labels)

    figure = Figure(figsize=(6.4, 3), layout="constrained")
    given, clustered = figure.subplots(1, 2, sharex=True, sharey=True)
    colours, kept = np.array(["C0", "C1", "C2", "k"])[labels], labels >= 0
    given.scatter(*X[:2], s=12, c="gray")
    clustered.scatter(*X[:2, kept], s=12, c=colours[kept])
    clustered.scatter(*X[:2, ~kept], s=24, c="k", marker="x")
    titles = "Samples (2 of 20 features)", "Clusters and outliers"
    for ax, title in zip((given, clustered), titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[])
    return figure


def main() -> None:
    idea().savefig(DOCS / "idea.png", dpi=80)
    for page in ("tutorial.md", "stepping.md", "images.md"):  # These draw their own pictures.
        blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
        with contextlib.chdir(DOCS), jax.enable_x64(False):
            exec("\n".join(blocks), {})


if __name__ == "__main__":
    main()
