"""From a configuration to a result file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .analysis.outcome import solve_problem
from .analysis.preflight import describe_prior, warn_of_mistakes
from .analysis.summary import describe_outcome, describe_problem
from .config.load import LoadedConfig, Overrides, load_config
from .operators.collective import InputError, as_comm, on_root
from .output.atomic import require_writable
from .output.console import Console
from .output.result_file import write_result
from .problem.problem import Problem, load_problem
from .readers.files import is_netcdf
from .readers.netcdf import open_dataset
from .runtime import managed_run
from .solver.result import Result


def run(
    config: str | os.PathLike, *, overrides: Overrides = (), comm: Any = None, quiet: bool = False
) -> Result:
    """What `fggk run` does. Call it on all ranks of `comm`.

    `overrides` maps dotted keys to values, as in {"solver.rule": "wgcv"}.
    """
    with opened(config, overrides, as_comm(comm), quiet) as (loaded, problem, console):
        settings, path = loaded.config.solver, loaded.config.output.file
        with console.progress(settings.max_iterations) as progress:
            outcome = solve_problem(problem, settings, progress, analysis=loaded.config.analysis)
        try:
            console.say(describe_outcome(outcome))
            console.show_notes()
            write_result(path, outcome, loaded, console.notes)
        except BaseException:
            outcome.result.destroy()
            raise
        console.say(f"Wrote {path}")
        return outcome.result


def check(config: str | os.PathLike, overrides: Overrides = ()) -> None:
    with opened(config, overrides, MPI.COMM_WORLD, False) as (loaded, problem, console):
        modelled = problem.modelled(problem.unknown_mean)
        console.say(describe_prior(problem, modelled, loaded.config.solver))
        warnings = sum(note.startswith("Warning") for note in console.notes)
        caution = f", but see the {warnings} warning{'s' * (warnings > 1)} above" * (warnings > 0)
        console.say(f"The configuration is ready to run{caution}.")


@contextmanager
def opened(
    config: str | os.PathLike, overrides: Overrides, comm: MPI.Comm, quiet: bool
) -> Iterator[tuple[LoadedConfig, Problem, Console]]:
    """Read and describe a configuration's problem, and free it afterwards."""
    with managed_run(comm), Console(comm, quiet) as console:
        loaded = on_root(comm, lambda: load_config(Path(config), overrides))
        on_root(comm, lambda: require_safe_output(loaded.config.output.file))
        with load_problem(loaded.config, comm) as problem:
            warn_of_mistakes(problem, problem.modelled(problem.unknown_mean))
            console.show_notes()
            console.say(describe_problem(problem))
            yield loaded, problem, console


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
