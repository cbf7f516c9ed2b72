"""From a configuration to a result file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .analysis.outcome import Outcome
from .analysis.summary import describe_fit, describe_outcome, describe_problem
from .config.load import LoadedConfig, Overrides, load_config
from .operators.collective import InputError, as_comm, on_root
from .output.atomic import require_writable
from .output.console import Console
from .output.result_file import write_result
from .problem.problem import Problem, load_problem
from .readers.files import is_netcdf
from .readers.netcdf import open_dataset
from .runtime import managed_run
from .solver.settings import Settings
from .solver.solve import Callback, Result, solve_with


def run(
    config: str | os.PathLike, *, overrides: Overrides = (), comm: Any = None, quiet: bool = False
) -> Result:
    """What `fggk run` does. Call it on all ranks of `comm`.

    `overrides` maps dotted keys to values, as in {"solver.rule": "wgcv"}.
    """
    with opened(config, overrides, as_comm(comm), quiet) as (loaded, problem, console):
        settings, path = loaded.config.solver, loaded.config.output.file
        with console.progress(settings.max_iterations) as progress:
            result = solve_problem(problem, settings, progress)
        try:
            outcome = Outcome.of(problem, result)
            console.say(describe_outcome(outcome))
            console.show_notes()
            write_result(path, outcome, loaded, console.notes)
        except BaseException:
            result.destroy()
            raise
        console.say(f"Wrote {path}")
        return result


def check(config: str | os.PathLike, overrides: Overrides = ()) -> None:
    with opened(config, overrides, MPI.COMM_WORLD, False) as (_, problem, console):
        console.say(f"Fit of the prior: {describe_fit(problem, problem.modelled(problem.mean))}.")
        console.say("The configuration is ready to run.")


@contextmanager
def opened(
    config: str | os.PathLike, overrides: Overrides, comm: MPI.Comm, quiet: bool
) -> Iterator[tuple[LoadedConfig, Problem, Console]]:
    """Read and describe a configuration's problem, and free it afterwards."""
    with managed_run(comm), Console(comm, quiet) as console:
        loaded = on_root(comm, lambda: load_config(Path(config), overrides))
        on_root(comm, lambda: require_safe_output(loaded.config.output.file))
        with load_problem(loaded.config, comm) as problem:
            console.show_notes()
            console.say(describe_problem(problem))
            yield loaded, problem, console


def solve_problem(
    problem: Problem, settings: Settings, callback: Callback | None, track_error: bool = False
) -> Result:
    layout = problem.space.layout
    mean = layout.vector(problem.mean)
    needs_truth = problem.truth is not None and (track_error or settings.rule == "optimal")
    truth = layout.vector(problem.truth) if needs_truth else None
    d = problem.observations.value - problem.background
    try:
        return solve_with(
            settings, problem.A, d, problem.Q, problem.R, mean, 0.0, truth, callback, layout.comm
        )
    finally:
        for vector in (mean, truth):
            if vector is not None:
                vector.destroy()


def require_safe_output(path: Path) -> None:
    """A result may replace an earlier result, but never an input or anything else."""
    require_writable(path)
    if not path.exists() or path.stat().st_size == 0:
        return
    if is_netcdf(path):
        try:
            with open_dataset(path) as dataset:
                if "stop_reason" in dataset.ncattrs():
                    return
        except InputError:
            pass
    raise InputError(
        f"{path}: this file is no readable result, so it is not overwritten. "
        "Remove it, or change output.file."
    )
