"""Solving a problem, and the estimate as fluxes."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..config.schema import UncertaintySection
from ..operators.collective import Array, InputError, total
from ..operators.layout import Layout
from ..problem.problem import Problem, observe
from ..solver.posed import Callback, Inputs, Posed, Watcher
from ..solver.result import Result
from ..solver.settings import Settings
from .findings import Findings, analyse


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    result: Result  # whose vectors are fluxes, whatever the unknowns were
    modelled_prior: Array
    modelled_posterior: Array
    extras: Array
    scale_factors: Array | None
    modelled_withheld: tuple[Array, Array] | None  # from the prior, and from the estimate
    findings: Findings | None = None


def scaled_effects(problem: Problem) -> Array:
    """Observations by extras: the effect of one standard deviation of each."""
    effects = [extra.sigma * extra.effect for extra in problem.extras]
    return np.reshape(effects, (len(effects), len(problem.observations))).T


def solve_problem(
    problem: Problem,
    settings: Settings,
    callback: Callback | None,
    track_error: bool = False,
    analysis: UncertaintySection | None = None,
    keeper: Watcher | None = None,
) -> Outcome:
    with ExitStack() as stack, ExitStack() as on_failure:
        inputs = _inputs(problem, settings, track_error, stack)
        posed = Posed(inputs, settings, problem.space.comm, stack)
        result = posed.solve(callback, keeper)
        on_failure.callback(result.destroy)
        outcome = _as_fluxes(problem, result)
        if analysis:
            findings = analyse(
                problem, posed, result.total.array_r, result.sparse.array_r, analysis
            )
            outcome = replace(outcome, findings=findings)
        on_failure.pop_all()
    return outcome


def _inputs(problem: Problem, settings: Settings, track_error: bool, stack: ExitStack) -> Inputs:
    layout = problem.space.layout

    def vector(local: Array | None) -> Any:
        if local is None:
            return None
        stack.callback((made := layout.vector(local)).destroy)
        return made

    indirect = problem.solves_scale_factors or any(e.pattern is not None for e in problem.extras)
    if indirect and settings.rule == "optimal":
        raise InputError('rule "optimal" cannot be used with scale factors or covariates.')
    needs_truth = not indirect and (track_error or settings.rule == "optimal")
    rows = Layout.even(len(problem.observations), layout.comm)
    return Inputs(
        A=problem.A,
        d=problem.observations.value - problem.background,
        Q=problem.Q,
        R=problem.R,
        mu1=vector(problem.unknown_mean),
        truth=vector(problem.truth if needs_truth else None),
        allowed=vector(problem.allowed),
        steps=problem.space.timeline.steps,
        extras=scaled_effects(problem)[rows.local] if problem.extras else None,
    )


def _as_fluxes(problem: Problem, result: Result) -> Outcome:
    """Turns the result's vectors from the unknowns into fluxes, in place."""
    estimate = result.total.array_r.copy()
    prior = problem.modelled(problem.unknown_mean)
    posterior = problem.modelled(estimate) + scaled_effects(problem) @ result.extras
    unseen = None
    if out := problem.withheld:
        before, after = (observe(out.transport, x) for x in (problem.unknown_mean, estimate))
        unseen = before + out.background, after + out.background + out.effects @ result.extras
    pairs = zip(problem.extras, result.extras, strict=True)
    values = np.array([extra.mean + extra.sigma * moved for extra, moved in pairs])
    if problem.solves_scale_factors:
        result.smooth.array[:] *= problem.mean
        result.sparse.array[:] *= problem.mean
    for extra, value in zip(problem.extras, values, strict=True):
        if extra.pattern is not None:
            result.smooth.array[:] += value * extra.pattern
    np.add(result.smooth.array_r, result.sparse.array_r, out=result.total.array)
    factors = estimate if problem.solves_scale_factors else None
    return Outcome(problem, result, prior, posterior, values, factors, unseen)


def rmse(modelled: Array, observed: Array) -> float:
    return float(np.sqrt(np.mean((modelled - observed) ** 2)))


def relative_error(comm: MPI.Comm, estimate: Array, truth: Array) -> float:
    difference, size = total(comm, [np.sum((estimate - truth) ** 2), truth @ truth])
    return float(np.sqrt(difference / size)) if size else np.nan
