"""Every example in the README and the manual runs."""

import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jaxlrr
from experiments import reference
from jaxlrr._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


EXAMPLES = [page for page in PAGES if blocks(page, "python")]


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_python_examples_under_default_settings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": __name__})


@pytest.mark.slow
def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = jaxlrr.datasets.union_of_subspaces(noise=0.05, outliers=30)
    scipy.io.savemat("data.mat", {"X": np.asarray(data.X), "gnd": np.asarray(data.labels)})
    lines = {line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()}
    commands = [
        shlex.split(line, comments=True)[1:] for line in sorted(lines) if line.startswith("jaxlrr ")
    ]
    assert commands
    assert [main(command) for command in commands] == [0] * len(commands)


@pytest.mark.slow
def test_the_reference_builds_with_every_name_and_no_broken_link(tmp_path):
    command = [sys.executable, "-W", "error::UserWarning", "-m", "experiments.reference", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    page = (tmp_path / "jaxlrr.html").read_text("utf-8")
    functions = [name for name in jaxlrr.__all__ if callable(getattr(jaxlrr, name))]
    assert [name for name in functions if f'id="{name}"' not in page] == []
    (tmp_path / "jaxlrr/prox.html").unlink()
    assert reference.broken_links(tmp_path)


def test_the_api_page_lists_every_public_name():
    modules = ["alm", "prox", "penalties", "models", "losses", "metrics", "datasets", "io"]
    modules += ["plot", "sklearn"]
    names = [
        *jaxlrr.__all__,
        *(name for m in modules for name in importlib.import_module(f"jaxlrr.{m}").__all__),
    ]
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in names if not re.search(rf"`{name}[`(]", text)] == []


def anchors(page):
    """The names by which a link can point to the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
