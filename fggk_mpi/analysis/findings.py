"""What is worked out after a solve: the events, and how sure the estimate is."""

import logging
from dataclasses import dataclass

import numpy as np

from ..config.schema import UncertaintySection
from ..operators.collective import Array
from ..problem.problem import Problem
from ..solver.evidence import deepen, degrees_of_freedom
from ..solver.exact_map import ExactMap
from ..solver.posed import Posed
from .conditional import Conditional
from .events import Event, describe_events
from .search import EventSearch
from .uncertainty import Pointwise, Totals, extra_errors, pointwise, regional_totals

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Findings:
    events: list[Event] | None  # None unless the method looks for them
    totals: Totals
    extra_errors: Array
    pointwise: Pointwise | None
    lam: float
    degrees_of_freedom: tuple[float, float]  # and their standard error
    reduced_chi_square: float
    condition: str


def analyse(
    problem: Problem, posed: Posed, flux: Array, sparse: Array, section: UncertaintySection
) -> Findings:
    """Collective. `flux` and `sparse` are the estimate and its sparse part."""
    solver, parameters, system = posed.solver, posed.parameters, posed.system
    settings, scales = posed.settings, posed.parameters.scales
    if settings.lam is None and settings.rule != "evidence":
        log.info("Uncertainties use lambda = %.4g, from the marginal likelihood.", scales.lam)
    deepen(parameters.innovation, scales.mu)
    if isinstance(solver, ExactMap):
        fit, atoms, null = (
            Conditional(parameters.innovation, scales, system.c),
            parameters.atoms,
            parameters.null,
        )
        search = EventSearch(fit, problem.space.grid, atoms, null, settings.false_alarm)
        clusters = search.run(solver.numbers, solver.weights)
        events, given = describe_events(problem, fit, atoms, clusters, null), problem.mean
        condition = "conditional on the places and times of the events found, but not their sizes"
    else:
        fit = Conditional(parameters.innovation, scales, system.c - system.A(solver.parts()[1]))
        events, given = None, problem.mean + sparse
        condition = "conditional on the sparse part, which is taken as exact"
        if settings.method == "genhybr":
            condition = "conditional on there being no anomalies"
    drawn = None
    if section.pointwise or section.samples:
        drawn = pointwise(problem, fit, section.draws, section.samples, section.seed)
    totals = regional_totals(problem, fit, flux, given)
    apart = np.abs(totals.values["posterior"] - totals.values["refitted"])
    if count := np.count_nonzero(apart > totals.values["posterior_sd"]):
        log.warning(
            "For %d totals, the sum of flux is over a standard deviation from the posterior mean. "
            "The error bars belong to that mean, which is total_refitted.",
            count,
        )
    return Findings(
        events,
        totals,
        extra_errors(problem, fit),
        drawn,
        scales.lam,
        degrees_of_freedom(parameters.innovation, scales.mu),
        fit.reduced_chi_square(),
        condition,
    )
