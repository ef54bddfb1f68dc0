"""The command's arguments."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

import jaxlrr
from jaxlrr._clustering.fitted.preprocessing import FEATURES
from jaxlrr._solver.terms import ERROR_NORMS
from jaxlrr.io._budget import MAX_BYTES

_YES_OR_NO = argparse.BooleanOptionalAction


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlrr: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """The parser of all the subcommands."""
    top = _Parser(prog="jaxlrr", description="Subspace clustering by Low-Rank Representation.")
    top.add_argument("--version", action="version", version=f"jaxlrr {jaxlrr.__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="cluster built-in synthetic data with outliers")
    cluster = commands.add_parser("cluster", help="cluster the samples in a file")
    outliers = commands.add_parser("outliers", help="find the outliers in a file")
    demo.set_defaults(outliers="auto")

    cluster.add_argument("-k", type=int, help="the number of subspaces (default: estimate it)")
    cluster.add_argument("--graph", type=graph, help="'dense', 'neighbours', or how many of those")
    cluster.add_argument("--eigenvectors", type=int, help="how many to cluster on: k or more")
    cluster.add_argument("--subspace-dim", type=int, help="their largest dimension: 4 for motions")
    cluster.add_argument(
        "--outliers", type=threshold, help="label outliers -1: 'auto', or a threshold on the score"
    )
    cluster.add_argument("--weights", type=float, nargs="+", help="one for each view")
    outliers.add_argument("--threshold", type=float, help="on the score (default: find one)")
    for command in (cluster, outliers):
        command.add_argument("--lam", type=float, help="the weight of the error (default: choose)")
        command.add_argument("--features", choices=FEATURES, help="what stands for a sample")
        command.add_argument("--normalize", action=_YES_OR_NO, help="give the samples one length")
        command.add_argument(
            "--error",
            choices=ERROR_NORMS,
            default="l21",
            help="l21 for whole samples (default), l1 for scattered entries, frobenius for noise",
        )
        _add_reading(command)
    for command in (demo, cluster, outliers):
        command.add_argument("--out", type=Path, help="write each sample's label to this CSV file")
        command.add_argument(
            "--corrected", type=Path, help="save the corrected data and E to this .npz or .mat file"
        )
        command.add_argument("--plot", type=Path, help="draw the result as PNG, PDF or SVG")
        command.add_argument(
            "--progress", action=_YES_OR_NO, help="show each stage (default: in a long run)"
        )
    return top


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=Path, help="a file of arrays, a table, or a folder")
    command.add_argument("--labels-file", type=Path, help="read the true labels from this file")
    command.add_argument(
        "--allow-missing", action="store_true", help="take empty cells and NaN as not observed"
    )
    command.add_argument(
        "--views", nargs="+", metavar="VIEW", help="use only these: names, or places from 0"
    )
    reading = command.add_argument_group("for an ambiguous file")
    reading.add_argument("--variable", help="the name of the matrix, the sheet or the column")
    reading.add_argument("--labels", help="the name of the true labels, or their column from 0")
    reading.add_argument(
        "--no-labels", dest="labels", action="store_false", default=None, help="read no labels"
    )
    reading.add_argument(
        "--samples", choices=("rows", "columns", "pixels"), help="where the samples lie"
    )
    reading.add_argument("--header", action=_YES_OR_NO, help="whether the first row is names")
    reading.add_argument("--ignore", nargs="*", metavar="COLUMN", help="leave out only these")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    reading.add_argument("--encoding", help="the text encoding of a table")
    reading.add_argument(
        "--max-bytes", type=int, default=MAX_BYTES, help="the most memory to read into"
    )


def graph(text: str) -> str | int:
    """Parse ``--graph``."""
    return int(text) if text.isdigit() else text


def threshold(text: str) -> str | float:
    """Parse ``--outliers``."""
    return text if text == "auto" else float(text)


def as_flags(message: str) -> str:
    """Reword a message of the library, which names keyword arguments, to name flags."""
    message = re.sub(r"\b(labels|header)=False", r"--no-\1", message)
    message = message.replace("pass views=True", "name them after --views")
    message = re.sub(r"\b(header|allow_missing|ignore)=(True|\(\))", _flag, message)
    return re.sub(
        r"\b(variable|views|labels|labels_file|ignore|samples|decimal|encoding|max_bytes)=(?=(.?))",
        lambda match: _flag(match) + ("" if match[2] in ", " else " "),
        message,
    )


def _flag(match: re.Match[str]) -> str:
    return "--" + match[1].replace("_", "-")
