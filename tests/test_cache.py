"""The command's cache of compiled programs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxlrr._cli import cache
from jaxlrr._math.programs import compiled
from tests.oracles import subspaces

TRACED = []


def _times(x, *, factor):
    TRACED.append(factor)
    return x * factor


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a program as a new process would: whether it was traced, and the entries afterwards."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def run(factor=3, size=2, enabled=True):
        TRACED.clear()
        program = compiled(lambda x, *, factor: _times(x, factor=factor))
        with cache.compiled_programs(enabled):
            assert program(np.ones(size), factor=factor).tolist() == [factor] * size
        return bool(TRACED), list(tmp_path.glob("jaxlrr/*"))

    return run


def test_a_kept_program_is_not_traced_again(run, monkeypatch):
    assert run(enabled=False) == (True, [])
    _, entries = run()
    assert run() == (False, entries)
    assert run(factor=4)[0]
    assert run(size=3)[0]
    monkeypatch.setenv("JAX_ANOTHER_FLAG", "1")
    assert run()[0]


def test_no_fault_of_the_cache_fails_a_run(run, tmp_path, monkeypatch):
    _, (entry,) = run()
    sound = entry.read_bytes()
    for damaged in (b"", b"damaged", sound[:-20], sound[:500] + bytes(9) + sound[509:]):
        entry.write_bytes(damaged)
        assert run() == (True, [entry])
        assert run() == (False, [entry])
    monkeypatch.setattr(cache, "MAX_BYTES", 10)
    assert run()[1] == []
    (tmp_path / "file").write_text("no folder can be made here")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert run() == (True, [])


def test_a_new_process_compiles_nothing_and_answers_alike(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    np.save(tmp_path / "X.npy", subspaces(d=20, each=10, noise=0.02)[0])

    def command():
        arguments = [sys.executable, "-m", "jaxlrr", "cluster", tmp_path / "X.npy", "-k", "3"]
        printed = subprocess.check_output(arguments, cwd=Path(__file__).parents[1])
        return printed, {(x, x.stat().st_mtime_ns) for x in tmp_path.glob("jaxlrr/*")}

    printed, entries = command()
    assert b"sizes 10, 10, 10" in printed
    assert len(entries) > 10
    assert command() == (printed, entries)
