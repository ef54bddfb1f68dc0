"""The command's cache of compiled programs."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxlrr._cli import cache
from tests.oracles import subspaces


@pytest.fixture
def run(tmp_path, monkeypatch, caplog):
    """Run a program as a new process would: whether it was compiled, and the entries afterwards."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def run(factor=3, size=2, enabled=True):
        caplog.clear()
        with cache.compiled_programs(enabled), jax.log_compiles():
            assert jax.jit(lambda x: x * factor)(np.ones(size)).tolist() == [factor] * size
        return "cache hit" not in caplog.text, list(tmp_path.glob("jaxlrr/*"))

    return run


def test_a_kept_program_is_not_compiled_again(run):
    assert run(enabled=False) == (True, [])
    _, entries = run()
    assert run() == (False, entries)
    assert run(factor=4)[0]
    assert run(size=3)[0]


def test_no_fault_of_the_cache_fails_a_run(run, tmp_path, monkeypatch):
    _, (entry,) = run()
    sound = entry.read_bytes()
    for damaged in (b"", b"damaged", sound[:-20], sound[:500] + bytes(9) + sound[509:]):
        entry.write_bytes(damaged)
        assert run() == (True, [])
        assert run() == (True, [entry])
        assert run() == (False, [entry])
    monkeypatch.setattr(cache, "MAX_BYTES", 10)
    assert run()[1] == []
    (tmp_path / "file").write_text("no folder can be made here")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert run() == (True, [])


@pytest.mark.skipif(sys.platform == "win32", reason="the modes are those of POSIX")
def test_a_folder_that_others_can_write_to_is_not_used(run, tmp_path, capsys):
    _, entries = run()
    assert (tmp_path / "jaxlrr").stat().st_mode & 0o777 == 0o700
    (tmp_path / "jaxlrr").chmod(0o777)
    assert run() == run(factor=4) == (True, entries)
    assert "others can write" in capsys.readouterr().err


@pytest.mark.slow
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
