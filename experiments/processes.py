"""Run a function in a new process, on this code or on the last release."""

import functools
import inspect
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "796853a"
ROOT = Path(__file__).parents[1]
_FOLDER = tempfile.TemporaryDirectory()
#: For the files of one benchmark. It is removed at exit.
SCRATCH = Path(_FOLDER.name)

_RUNNER = """
import json, re, sys, time
import numpy as np
{source}
result = {name}(*json.loads(sys.argv[1]))
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())
print(json.dumps([result, int(peak[1]) * 1024 / 1e9]))
"""


@functools.cache
def release() -> Path:
    """The release's source, from git's history."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxlrr"], cwd=ROOT)
    (folder := SCRATCH / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def python(code: Path, *arguments: object, **variables: str) -> str:
    """What Python prints with ``code`` first on its path, and JAX at its defaults."""
    kept = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, *map(str, arguments)]
    environment = {**kept, "PYTHONPATH": str(code), **variables}
    return subprocess.check_output(command, cwd=SCRATCH, env=environment, text=True)


def call(code: Path, function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """The result, and the peak gigabytes on Linux. ``function`` has only ``np`` and ``time``."""
    source = _RUNNER.format(source=inspect.getsource(function), name=function.__name__)
    printed = python(code, "-W", "ignore", "-c", source, json.dumps(arguments, default=str))
    result, peak = json.loads(printed.splitlines()[-1])
    return result, peak
