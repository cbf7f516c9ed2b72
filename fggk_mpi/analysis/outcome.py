"""Solving a problem, and the estimate as fluxes."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..operators.collective import Array, InputError, total
from ..operators.layout import Layout
from ..problem.problem import Problem
from ..solver.settings import Settings
from ..solver.solve import Callback, Result, solve_with


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    result: Result  # whose vectors are fluxes, whatever the unknowns were
    modelled_prior: Array
    modelled_posterior: Array
    extras: Array
    scale_factors: Array | None


def scaled_effects(problem: Problem) -> Array:
    """Observations by extras: the effect of one standard deviation of each."""
    effects = [extra.sigma * extra.effect for extra in problem.extras]
    return np.reshape(effects, (len(effects), len(problem.observations))).T


def solve_problem(
    problem: Problem, settings: Settings, callback: Callback | None, track_error: bool = False
) -> Outcome:
    layout, effects = problem.space.layout, scaled_effects(problem)
    rows = Layout.even(len(problem.observations), layout.comm)
    indirect = problem.solves_scale_factors or any(e.pattern is not None for e in problem.extras)
    if indirect and settings.rule == "optimal":
        raise InputError('rule "optimal" cannot be used with scale factors or covariates.')
    with ExitStack() as stack:
        mean, truth = layout.vector(problem.unknown_mean), None
        stack.callback(mean.destroy)
        if (
            problem.truth is not None
            and not indirect
            and (track_error or settings.rule == "optimal")
        ):
            stack.callback((truth := layout.vector(problem.truth)).destroy)
        d = problem.observations.value - problem.background
        extras = effects[rows.local] if problem.extras else None
        result = solve_with(
            settings,
            problem.A,
            d,
            problem.Q,
            problem.R,
            mean,
            0.0,
            truth,
            callback,
            layout.comm,
            extras,
        )
    prior = problem.modelled(problem.unknown_mean)
    posterior = problem.modelled(result.total.array_r) + effects @ result.extras
    values = np.array(
        [e.mean + e.sigma * z for e, z in zip(problem.extras, result.extras, strict=True)]
    )
    factors = result.total.array_r.copy() if problem.solves_scale_factors else None
    if problem.solves_scale_factors:
        result.smooth.array[:] *= problem.mean
        result.sparse.array[:] *= problem.mean
    for extra, value in zip(problem.extras, values, strict=True):
        if extra.pattern is not None:
            result.smooth.array[:] += value * extra.pattern
    np.add(result.smooth.array_r, result.sparse.array_r, out=result.total.array)
    return Outcome(problem, result, prior, posterior, values, factors)


def rmse(modelled: Array, observed: Array) -> float:
    return float(np.sqrt(np.mean((modelled - observed) ** 2)))


def relative_error(comm: MPI.Comm, estimate: Array, truth: Array) -> float:
    difference, size = total(comm, [np.sum((estimate - truth) ** 2), truth @ truth])
    return float(np.sqrt(difference / size)) if size else np.nan
