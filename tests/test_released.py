"""Programs written against a release keep working.

released.txt lists its functions, its records' attributes and its flags. Lines are only ever added.
"""

import functools
import inspect
import re
from pathlib import Path

import pytest

import jaxlrr
import jaxlrr.plot
import jaxlrr.sklearn
from jaxlrr._cli import main

LINES = Path(__file__).with_name("released.txt").read_text().splitlines()
FUNCTIONS = dict(m.groups() for line in LINES if (m := re.fullmatch(r"([\w.]+)\((.*)\)", line)))
RECORDS = dict(line.split(": ") for line in LINES if ": " in line)
COMMANDS = {line.split()[1]: line.split()[2:] for line in LINES if line.startswith("$")}


def public(name):
    return functools.reduce(getattr, name.split("."), jaxlrr)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_keep_their_names_places_and_defaults(name):
    released = inspect.signature(eval(f"lambda {FUNCTIONS[name]}: None")).parameters
    now = inspect.signature(public(name)).parameters
    for place, old in enumerate(released.values()):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
    assert all(new.default is not new.empty for key, new in now.items() if key not in released)


@pytest.mark.parametrize("name", RECORDS)
def test_records_keep_their_attributes(name):
    record = public(name)
    assert set(RECORDS[name].split()) <= {
        *dir(record),
        *getattr(record, "__dataclass_fields__", ()),
    }


def test_statuses_keep_their_numbers():
    names = "CONVERGED MAX_ITER INVALID_INPUT BREAKDOWN INFEASIBLE ZERO_REPRESENTATION"
    assert [jaxlrr.Status[name] for name in names.split()] == list(range(6))


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_keep_their_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    flags = re.findall(r"^  (-[\w-]+)(?:, (-[\w-]+))?", capsys.readouterr().out, re.MULTILINE)
    assert set(COMMANDS[command]) <= {flag for pair in flags for flag in pair}
