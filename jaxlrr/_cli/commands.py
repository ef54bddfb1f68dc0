"""Read, compute, report and write."""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import jaxlrr
from jaxlrr import plot
from jaxlrr._api.progress import printer
from jaxlrr._cli import cache, report
from jaxlrr._cli.arguments import as_flags, parser
from jaxlrr._cli.output import staged, write_labels
from jaxlrr._extras import require
from jaxlrr.io import Dataset

_READING = "variable", "labels", "samples", "header", "decimal", "encoding", "max_bytes"
_OPTIONS = {
    "demo": ("outliers",),
    "cluster": ("k", "lam", "graph", "normalize", "eigenvectors", "subspace_dim", "outliers"),
    "outliers": ("lam", "threshold", "normalize"),
}
# Away from a terminal, a run that ends within this many seconds shows no progress.
_BRIEF = 15


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    if argv is None:  # Tracing sets off the collector, which need not look at the modules.
        gc.freeze()
        gc.set_threshold(50_000)
    try:
        with (
            cache.compiled_programs(arguments.cache),
            jax.enable_x64(jax.default_backend() != "tpu"),
        ):
            _run(arguments)
    except (ValueError, ImportError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        message = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and named
            else str(error)
        )
        print("jaxlrr: error:", *as_flags(message).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxlrr: interrupted", file=sys.stderr)
        return 130
    return 0


def _run(arguments: argparse.Namespace) -> None:
    _check_outputs(getattr(arguments, "file", None), arguments.out, arguments.plot)
    with staged(arguments.out) as table, staged(arguments.plot) as picture:
        data = _read(arguments)
        options = {name: getattr(arguments, name) for name in _OPTIONS[arguments.command]}
        result = _compute(arguments, data, options)
        if isinstance(result, jaxlrr.Clustering):
            report.clustering(result, data.labels, options)
            labels, scores = np.asarray(result.labels), result.outlier_scores
        else:
            report.outliers(result, data.labels, options)
            labels, scores = -np.asarray(result.is_outlier, int), result.scores
        if table is not None:
            write_labels(table, labels, np.asarray(scores), data.labels)
        if picture is not None:
            plot.summary(result).savefig(picture, dpi=120)
    for path in filter(None, (arguments.out, arguments.plot)):
        print("Wrote", path)


def _check_outputs(source: Path | None, table: Path | None, picture: Path | None) -> None:
    paths = [path.resolve() for path in (source, table, picture) if path is not None]
    if len(set(paths)) < len(paths):
        raise ValueError("the input, --out and --plot must be different files")
    if picture is not None:
        require("matplotlib", "plot")
        if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot must end in .png, .pdf or .svg, but got {picture}")


def _read(arguments: argparse.Namespace) -> Dataset:
    if arguments.command == "demo":
        made = jaxlrr.datasets.union_of_subspaces(noise=0.05, outliers=30)
        source, data = "Made", Dataset(np.asarray(made.X), np.asarray(made.labels))
    else:
        with printer(_BRIEF) as show:
            show("Reading", 0, 1)
            data = jaxlrr.io.load(arguments.file, **{x: getattr(arguments, x) for x in _READING})
        source = f"Read {arguments.file.name}:"
    print(source, report.description(data), flush=True)
    return data


def _compute(
    arguments: argparse.Namespace, data: Dataset, options: dict
) -> jaxlrr.Clustering | jaxlrr.Outliers:
    """A status other than success is an error. The library's other warnings are passed on."""
    job = jaxlrr.find_outliers if arguments.command == "outliers" else jaxlrr.cluster
    with printer(0 if arguments.progress else _BRIEF) as show, warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        notes, other = [], warnings.showwarning
        warnings.showwarning = lambda message, category, *where: (  # type: ignore[assignment]
            notes.append(message)
            if category is RuntimeWarning
            else other(message, category, *where)
        )
        result = job(data.X, progress=arguments.progress is not False and show, **options)
    status = jaxlrr.Status(int(getattr(result, "status", result.solution.status)))
    if status == jaxlrr.Status.ZERO_REPRESENTATION:
        least = float(jaxlrr.lam_range(data.X)[0])
        raise ValueError(
            f"lam is so small that Z = 0: raise --lam above {least:.3g}, or leave it out"
        )
    if status != jaxlrr.Status.CONVERGED:
        raise ValueError(status.message)
    for note in notes:
        print("jaxlrr: warning:", as_flags(str(note)), file=sys.stderr)
    return result
