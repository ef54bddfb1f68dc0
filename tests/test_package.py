"""What a user gets on installing and importing."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

IMPORT = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxlrr
assert dict(jax.config.values) == before
assert not {"h5py", "matplotlib", "sklearn", "scipy.io"} & set(sys.modules)
"""


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, text=True, **options
    )


def test_importing_changes_no_setting_and_needs_no_extra():
    assert python("-W", "error::DeprecationWarning:jaxlrr", "-c", IMPORT).returncode == 0


@pytest.mark.slow
def test_the_demo_runs_from_a_built_wheel(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    site = tmp_path / "site"
    python("-m", "zipfile", "--extract", next(tmp_path.glob("*.whl")), site)
    assert (site / "jaxlrr/py.typed").exists()
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in python("-c", "import jaxlrr; print(jaxlrr.__file__)", **outside).stdout
    printed = python("-m", "jaxlrr", "demo", **outside).stdout
    assert "30 flagged" in printed
    assert "0.00%" in printed


# Each part imports only those before it.
LAYERS = (
    *("_backend", "_boundary", "_linalg", "_solver", "penalties", "prox", "_minimize", "_lrr"),
    *("_models", "_clustering", "alm", "models", "losses", "metrics"),
)


def files_of(*parts):
    paths = [ROOT / "jaxlrr" / part for part in parts]
    return [x for path in paths for x in (sorted(path.rglob("*.py")) or [path.with_suffix(".py")])]


@pytest.mark.parametrize("place", range(len(LAYERS)), ids=LAYERS)
def test_no_import_runs_upward(place):
    source = "".join(file.read_text() for file in files_of(LAYERS[place]))
    imported = set(re.findall(r"^ *(?:from|import) jaxlrr\.?(\w*)", source, re.M))
    assert imported
    assert imported <= set(LAYERS[: place + 1])


def test_the_core_has_no_thread_no_global_and_no_private_api():
    impure = r"threading|concurrent|threadpoolctl|\bglobal |jax\._src|config\.update|ContextVar\("
    found = [
        (x.name, word) for x in files_of(*LAYERS) for word in re.findall(impure, x.read_text())
    ]
    assert found == [("engine.py", "ContextVar(")]


def test_the_numerical_code_changes_no_array_in_place():
    """``M *= x`` makes a new array in JAX, but in NumPy it would change the caller's."""
    checking = "api.py", "arguments.py", "outliers.py", "fitting.py", "penalty.py"
    for file in files_of(*LAYERS[2:]):
        nodes = ast.walk(ast.parse(file.read_text()))
        in_place = [ast.unparse(x) for x in nodes if isinstance(x, ast.AugAssign)]
        assert file.name in checking or in_place == [], file
