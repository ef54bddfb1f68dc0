"""What a user gets on installing and importing."""

import os
import re
import subprocess
import sys
from pathlib import Path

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


def test_inner_code_never_passes_a_door():
    for folder in ("_math", "_engine", "_problems", "_clustering"):
        source = "".join(path.read_text() for path in (ROOT / "jaxlrr" / folder).glob("*.py"))
        imported = set(re.findall(r"^(?:from|import) (jaxlrr(?:\.\w+)?)", source, re.MULTILINE))
        inner = "_math", "_engine", "_problems", "_clustering", "_solution", "_types"
        assert imported
        assert imported <= {f"jaxlrr.{name}" for name in inner}
