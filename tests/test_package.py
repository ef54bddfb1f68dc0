"""What a user gets on installing and importing."""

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


def source_of(*folders):
    return "".join(x.read_text() for f in folders for x in (ROOT / "jaxlrr" / f).glob("*.py"))


def test_numerical_code_never_calls_the_public_functions_or_their_checks():
    inner = "_linalg", "_solver", "_models"
    shared = *inner, "_solution", "_types", "_tracing"
    # The stages of a clustering also loop and report, and a `FittedModel` has a public method.
    stages = *shared, "_fitted", "_cluster", "_boundary"
    for folder in (*inner, "_fitted", "_cluster"):
        imported = re.findall(r"^(?:from|import) jaxlrr\.?(\w*)", source_of(folder), re.M)
        assert imported
        assert set(imported) <= set(shared if folder in inner else stages)
    assert set(re.findall(r"_boundary\.?(\w*)", source_of("_cluster"))) == {"stages"}


def test_the_core_has_no_thread_no_global_and_no_private_api():
    source = source_of(
        ".", "_api", "_boundary", "_linalg", "_solver", "_models", "_fitted", "_cluster"
    )
    impure = r"threading|concurrent|contextvars|threadpoolctl|\bglobal |jax\._src|config\.update"
    assert re.findall(impure, source) == []
