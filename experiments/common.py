"""What the experiments share: the data, timing, and the printing of tables."""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlrr
from jaxlrr.io import Dataset

jax.config.update("jax_enable_x64", True)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute in float64 on the CPU, whatever the default device is."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the functions that the command line names. Each prints one or two tables."""
    named = {part.__name__: part for part in parts}
    listed = "\n".join(f"{name}: {part.__doc__}" for name, part in named.items())
    parser = argparse.ArgumentParser(epilog=listed, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=named)
    for name in parser.parse_args().parts:
        named[name]()


def data_folder() -> Path:
    """The folder of benchmark data."""
    if not os.environ.get("JAXLRR_DATA"):
        sys.exit("Set JAXLRR_DATA to the folder of benchmark data: see docs/results.md")
    return Path(os.environ["JAXLRR_DATA"])


def output(name: str) -> Path:
    """A path for a picture, in a folder that git ignores."""
    Path("output").mkdir(exist_ok=True)
    return Path("output", name)


def motion_sequences() -> dict[str, Dataset]:
    """All 156 sequences. Without ``dancing`` they are "the 155"."""
    return jaxlrr.datasets.hopkins155(data_folder() / "hopkins155")


def labelled(path: str) -> tuple[np.ndarray, np.ndarray]:
    """A labelled file of the data folder."""
    X, labels = jaxlrr.io.load(data_folder() / path)
    assert labels is not None
    return X, labels


def yale_caltech() -> tuple[np.ndarray, np.ndarray]:
    """The 400 x 1815 images in [0, 1], and their labels, with -1 for an outlier."""
    X, labels = labelled("faces/yale_caltech.npz")
    return X / 255, labels


def classes(labels: Any) -> int:
    """The number of classes, outliers aside."""
    return len(set(labels.tolist()) - {-1})


def error(truth: Any, labels: Any, matching: str = "best") -> float:
    """The segmentation error in percent, over the samples that are not true outliers."""
    inliers = truth != -1
    labels = np.asarray(labels)[inliers]
    return 100 * float(jaxlrr.metrics.segmentation_error(truth[inliers], labels, matching=matching))


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A result, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def compiled_time(
    function: Callable[..., Any], *arguments: Any, repeats: int = 5
) -> tuple[Any, float, float]:
    """A result, the median seconds of a compiled call, and the first call's extra seconds."""
    result, first = timed(function, *arguments)
    median = float(np.median([timed(function, *arguments)[1] for _ in range(repeats)]))
    return result, median, max(first - median, 0)


def product_rate(dtype: type) -> float:
    """The operations a second of a large square product: about the most that the machine can do."""
    square = jax.numpy.ones((2000, 2000), dtype)
    return 2 * len(square) ** 3 / compiled_time(jax.jit(lambda M: M @ M), square)[1]


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    cells = [
        [f"{x:.2f}" if isinstance(x, float) else str(x) for x in row] for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|", flush=True)
