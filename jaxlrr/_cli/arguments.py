"""The command's arguments."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from jaxlrr.io._budget import MAX_BYTES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlrr: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """The parser of both subcommands."""
    top = _Parser(prog="jaxlrr", description="Subspace clustering by Low-Rank Representation.")
    commands = top.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="cluster built-in synthetic data with outliers")
    cluster = commands.add_parser("cluster", help="cluster the samples in a file")
    for command in (demo, cluster):
        command.add_argument("--out", type=Path, help="write each sample's label to this CSV file")
        command.add_argument(
            "--plot", type=Path, help="draw the result in this PNG, PDF or SVG file"
        )

    cluster.add_argument("file", type=Path, help="a .mat, .npy, .npz, .csv, .tsv or .txt file")
    cluster.add_argument("-k", type=int, help="the number of subspaces (default: estimate it)")
    cluster.add_argument("--lam", type=float, help="the weight of the error (default: choose it)")
    cluster.add_argument("--subspace-dim", type=int, help="their largest dimension: 4 for motions")
    cluster.add_argument(
        "--outliers", type=threshold, help="label outliers -1: 'auto', or a threshold on the score"
    )

    reading = cluster.add_argument_group("for an ambiguous file")
    reading.add_argument("--variable", help="the name of the matrix")
    reading.add_argument("--labels", help="the name of the true labels, or their column from 0")
    reading.add_argument(
        "--no-labels", dest="labels", action="store_false", default=None, help="read no labels"
    )
    reading.add_argument("--samples", choices=("rows", "columns"), help="where the samples lie")
    reading.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the first row is names"
    )
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    reading.add_argument("--encoding", help="the text encoding of a table")
    reading.add_argument(
        "--max-bytes", type=int, default=MAX_BYTES, help="the most memory to read into"
    )
    return top


def threshold(text: str) -> str | float:
    """Parse ``--outliers``."""
    return text if text == "auto" else float(text)


def as_flags(message: str) -> str:
    """Reword a message of the library, which names keyword arguments, to name flags."""
    message = re.sub(r"\b(labels|header)=False", r"--no-\1", message).replace(
        "header=True", "--header"
    )
    return re.sub(
        r"\b(variable|labels|samples|decimal|encoding|max_bytes)=(?=(.?))",
        lambda match: "--" + match[1].replace("_", "-") + ("" if match[2] in ", " else " "),
        message,
    )
