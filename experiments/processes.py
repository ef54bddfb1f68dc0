"""Run a function in a new process."""

import inspect
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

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


def python(*arguments: object, **variables: str) -> str:
    """What Python prints with JAX at its defaults."""
    kept = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, *map(str, arguments)]
    environment = {**kept, "PYTHONPATH": str(ROOT), **variables}
    return subprocess.check_output(command, cwd=SCRATCH, env=environment, text=True)


def call(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """The result, and the peak gigabytes on Linux. ``function`` has only ``np`` and ``time``."""
    source = _RUNNER.format(source=inspect.getsource(function), name=function.__name__)
    printed = python("-W", "ignore", "-c", source, json.dumps(arguments, default=str))
    result, peak = json.loads(printed.splitlines()[-1])
    return result, peak
