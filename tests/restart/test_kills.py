"""Whole processes, stopped and killed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from tests.problems import write_slice_case
from tests.support import ROOT, assert_close, cli, python_command, read_result, run

KILLS = int(os.environ.get("FGGK_TEST_KILLS", 4))
# Slows the writes, so that many kills land in them.
SLOW = """
import os, sys, time
from fggk_mpi import cli, pipeline
fsync = os.fsync
os.fsync = lambda descriptor: time.sleep(0.05) or fsync(descriptor)
sys.exit(cli.main(["run", *sys.argv[1:]]))
"""


def descendants(pid):
    children = [
        int(c)
        for path in Path(f"/proc/{pid}/task").glob("*/children")
        for c in path.read_text().split()
    ]
    return [pid, *(further for child in children for further in descendants(child))]


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_sigkill_at_random_moments_on_changing_rank_counts(folder):
    config, _ = write_slice_case(folder, count=120)
    steps, rng = min(3 * KILLS, 100), np.random.default_rng(0)
    whole = run(config, solver__max_iterations=steps, solver__stop_early=False, output__file="w.nc")
    keys = [
        f"--set=solver.max_iterations={steps}",
        "--set=solver.stop_early=false",
        "--set=checkpoint.every=1",
    ]
    for kill in range(KILLS):
        command = python_command("-c", SLOW, config, *keys, ranks=1 + kill % 3)
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, env=dict(os.environ), cwd=ROOT
        ) as job:
            assert any(line.startswith((b"iteration", b"Stopped")) for line in job.stdout)
            victims = descendants(job.pid)
            time.sleep(rng.uniform(0, 0.6))
            for pid in victims:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        if (folder / "result.nc").exists():
            assert_close(read_result(folder / "result.nc")["flux"], whole["flux"], 1e-8)
    assert "Resuming" in cli("run", config, *keys, ranks=2).stdout
    assert_close(read_result(folder / "result.nc")["flux"], whole["flux"], 1e-8)


def test_the_wall_time_ends_a_run_with_status_75(folder):
    config, _ = write_slice_case(folder)
    short = "--set", "checkpoint.wall_time=0.001 s"
    assert "wall time after iteration 1" in cli("run", config, *short, ranks=2, status=75).stderr
    assert not (folder / "result.nc").exists()
    assert "Resuming" not in cli("run", config, "--restart", "--set", "solver.rule=upre").stdout
