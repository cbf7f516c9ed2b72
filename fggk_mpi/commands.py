"""What each command does with its arguments. Each imports only what it needs."""

from argparse import Namespace

from mpi4py import MPI

from .operators.collective import on_root
from .runtime import managed_run

WORLD = MPI.COMM_WORLD


def _say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def run(arguments: Namespace) -> None:
    from . import pipeline

    pipeline.run(arguments.config, overrides=arguments.set).destroy()


def check(arguments: Namespace) -> None:
    from . import pipeline

    pipeline.check(arguments.config, arguments.set)


def compare(arguments: Namespace) -> None:
    from .comparison import compare

    methods, rules = (
        [name for word in words or () for name in word.lower().split(",") if name]
        for words in (arguments.methods, arguments.rules)
    )
    runs = [(method, rule) for rule in rules or [""] for method in methods]
    folder = arguments.out or arguments.config.parent / "comparison"
    compare(arguments.config, runs, folder, arguments.set, arguments.step)


def example(arguments: Namespace) -> None:
    from .cases.catalogue import write_case
    from .cases.options import CaseOptions
    from .validation import validate

    given = {name: getattr(arguments, name) for name in CaseOptions.model_fields}
    options = validate(CaseOptions, given, "fggk example")
    _say(write_case(arguments.name, arguments.folder, options, WORLD))


def plot(arguments: Namespace) -> None:
    from .figures.result_figures import plot_result

    with managed_run(WORLD):
        paths = on_root(WORLD, lambda: plot_result(arguments.result, arguments.out, arguments.step))
    _say("\n".join(f"Wrote {path}" for path in paths))


def report(arguments: Namespace) -> None:
    from .figures.report import write_report

    with managed_run(WORLD):
        _say(f"Wrote {on_root(WORLD, lambda: write_report(arguments.result, arguments.out))}")
