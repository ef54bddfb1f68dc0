"""Read, compute, report and write."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlrr
from jaxlrr import plot
from jaxlrr._boundary.progress import printer
from jaxlrr._boundary.sources import Source
from jaxlrr._cli import report
from jaxlrr._cli.arguments import as_flags, parser
from jaxlrr._cli.output import check_writable, write_all, write_arrays, write_labels
from jaxlrr._cli.source import source_of, warn
from jaxlrr._clustering.fitting import cluster_in_blocks, outliers_in_blocks
from jaxlrr.io._extras import require
from jaxlrr.io._on_disk import OnDisk

_SHARED = "lam", "features", "error", "normalize"
_OPTIONS = {
    "demo": ("outliers",),
    "cluster": (*_SHARED, "k", "graph", "eigenvectors", "subspace_dim", "outliers", "weights"),
    "outliers": (*_SHARED, "threshold"),
}
# Away from a terminal, a run that ends within this many seconds shows no progress.
_BRIEF = 15


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        with jax.enable_x64(jax.default_backend() != "tpu"):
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
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        print("jaxlrr: error: there is not enough memory for this data", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxlrr: interrupted", file=sys.stderr)
        return 130
    return 0


def _run(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    source = source_of(arguments)
    verb = "Made" if arguments.command == "demo" else f"Read {arguments.file.name}:"
    print(verb, report.description(source), flush=True)
    if source.file.roles is not None:
        print("columns  ", report.columns(source.file.roles), flush=True)
    options = {name: getattr(arguments, name) for name in _OPTIONS[arguments.command]}
    summary = _compute(arguments, source.X, options)
    if isinstance(result := summary.choices, jaxlrr.Clustering):
        report.clustering(summary, result, source, options)
    else:
        report.outliers(summary, result, source, options)

    writers: dict[Path, Callable[[Path], object]] = {}
    if arguments.out is not None:
        writers[arguments.out] = partial(
            write_labels, labels=summary.labels, scores=summary.scores, truth=source.file.labels
        )
    if arguments.corrected is not None:
        corrected = source.correction(result.solution)
        writers[arguments.corrected] = partial(write_arrays, arrays=corrected)
    if arguments.plot is not None:
        image = source.file.image
        figure = plot.summary(result) if image is None else plot.maps(result, image)
        writers[arguments.plot] = partial(figure.savefig, dpi=120)
    write_all(writers)
    for path in writers:
        print("Wrote", path)


def _check_outputs(arguments: argparse.Namespace) -> None:
    arrays, picture = arguments.corrected, arguments.plot
    inputs = [getattr(arguments, name, None) for name in ("file", "labels_file")]
    check_writable(list(filter(None, [arguments.out, arrays, picture])), list(filter(None, inputs)))
    if arrays is not None and arrays.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"--corrected must end in .npz or .mat, but got {arrays}")
    if picture is not None:
        require("matplotlib", "plot")
        if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot must end in .png, .pdf or .svg, but got {picture}")


def _compute(arguments: argparse.Namespace, X: Any, options: dict) -> report.Summary:
    """A status other than success is an error. The library's other warnings are passed on."""
    job: Any = jaxlrr.find_outliers if arguments.command == "outliers" else jaxlrr.cluster
    if isinstance(X, OnDisk):
        job = outliers_in_blocks if arguments.command == "outliers" else cluster_in_blocks
        X = Source(X)
    with (
        printer(0 if arguments.progress else _BRIEF) as show,
        warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as notes,
    ):
        result = job(X, progress=arguments.progress is not False and show, **options)
    status = (summary := report.summary_of(result)).status
    if status == jaxlrr.Status.ZERO_REPRESENTATION:
        bound = ""
        if options.get("error", "l21") == "l21" and isinstance(X, np.ndarray):
            bound = f" above {float(jaxlrr.lam_range(np.ma.filled(X, 0))[0]):.3g}"
        raise ValueError(f"lam is so small that Z = 0: raise --lam{bound}, or leave it out")
    if status != jaxlrr.Status.CONVERGED:
        raise ValueError(status.message)
    for note in notes:
        warn(note.message)
    return summary
