import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ENV = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}


def run_together(*argument_lists, script="sharded.py"):
    path = Path(__file__).with_name(script)
    processes = [
        subprocess.Popen(
            [sys.executable, path, *arguments], stdout=subprocess.PIPE, text=True, env=ENV
        )
        for arguments in argument_lists
    ]
    try:
        return [process.communicate(timeout=900)[0].split()[-1:] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_eight_devices_gather_nothing_and_match_one():
    assert run_together([]) == [["ok"]]


def test_two_processes_on_loopback_match_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    assert run_together([port, "0"], [port, "1"]) == [["ok"], ["ok"]]


def test_results_lie_where_the_arguments_do():
    assert run_together([], script="placement.py") == [["ok"]]


def test_large_data_can_be_sharded_and_its_grid_does_not_hang():
    assert run_together(["large"], script="placement.py") == [["ok"]]


def test_certificates_are_true_with_the_algorithms_of_a_tpu():
    assert run_together([], script="tpu_algorithms.py") == [["ok"]]


def test_the_check_for_accelerators_passes_on_a_cpu():
    command = sys.executable, "-m", "experiments.benchmarks.accelerator"
    done = subprocess.run(command, capture_output=True, text=True, env=ENV, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| right") == 6
