"""A problem and its outcome in words. These functions are collective."""

import numpy as np

from ..operators.collective import Array
from ..problem.problem import Problem
from ..solver.stopping import REASONS
from .outcome import Outcome, relative_error, rmse
from .peaks import largest_peaks
from .totals import describe_total

PEAKS = 5


def _with_units(value: float, units: str | None) -> str:
    return f"{value:.5g} {units}" if units else f"{value:.5g}"


def describe_problem(problem: Problem) -> str:
    space, found = problem.space, problem.observations
    period = f", {space.timeline.span()}" if space.timeline.dated else ""
    return (
        f"Unknowns: {space.layout.size:,} ({space.timeline.steps:,} steps x {space.grid.size:,} "
        f"cells{period}), in {problem.flux_units or 'unstated units'}.\n"
        f"Observations: {len(found):,}, in {found.units or 'unstated units'}. "
        f"Transport: {problem.nonzeros:,} nonzeros. Ranks: {space.comm.size}."
    )


def describe_fit(problem: Problem, modelled: Array) -> str:
    found = problem.observations
    text = f"RMSE {_with_units(rmse(modelled, found.value), found.units)}"
    if np.ptp(modelled) and np.ptp(found.value):
        text += f", correlation {np.corrcoef(modelled, found.value)[0, 1]:.4f}"
    return text


def describe_outcome(outcome: Outcome) -> str:
    problem, result = outcome.problem, outcome.result
    space, units = problem.space, problem.flux_units
    lines = [
        f"Stopped after {result.iterations} iterations ({result.seconds:.1f} s) because "
        f"{REASONS[result.stop_reason]}.",
        f"Fit before: {describe_fit(problem, outcome.modelled_prior)}, "
        f"misfit {result.prior_misfit:.4g}.",
        f"Fit after:  {describe_fit(problem, outcome.modelled_posterior)}, "
        f"misfit {result.misfit:.4g} (1 is the stated noise).",
    ]
    if result.history:
        last = result.history[-1]
        lines.append(
            f"lambda = {last.lam:.4g}: the prior's sigma is divided by it.\n"
            f"alpha = {last.alpha:.4g}: the penalty on anomalies, measured in units of "
            f"{_with_units(result.flux_scale, None if problem.solves_scale_factors else units)}."
        )
    if after_total := describe_total(problem, result.total.array_r):
        lines.append(f"Total: {after_total}.")
    lines += [
        f"  {extra.name} = {value:.5g} (prior {extra.mean:g} +- {extra.sigma:g})"
        for extra, value in zip(problem.extras, outcome.extras, strict=True)
    ]
    if problem.truth is not None:
        after = relative_error(space.comm, result.total.array_r, problem.truth)
        before = relative_error(space.comm, problem.mean, problem.truth)
        lines.append(f"Relative error against the known truth: {after:.3f} (prior {before:.3f}).")
    peaks = largest_peaks(space, result.sparse.array_r, PEAKS)
    lines.append("Largest anomalies (not tested for significance):" if peaks else "No anomalies.")
    lines += [
        f"  {_with_units(p.value, units)} at {space.grid.place(p.cell)}, "
        f"{space.timeline.when(p.step)}"
        for p in peaks
    ]
    return "\n".join(lines)
