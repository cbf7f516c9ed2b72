"""The prior mean and covariance of the fluxes."""

import logging

import numpy as np
from petsc4py import PETSc

from ..config.schema import Config, PriorSection
from ..config.values import FieldSource
from ..operators.collective import Array, InputError, agreed
from ..operators.covariance import Kronecker, Scaled
from ..operators.factors import Factor, space_correlation, time_correlation, uncorrelated
from .fields import load_field
from .space import FluxSpace
from .timeline import Timeline

log = logging.getLogger(__name__)


def prior_mean(prior: PriorSection, space: FluxSpace, flux_units: str | None) -> Array:
    source = prior.mean or FieldSource(value=0.0)
    return load_field(source, "prior.mean", space, flux_units, prior.species)


def prior_sigma(config: Config, space: FluxSpace, flux_units: str | None) -> Array:
    source = config.prior.sigma
    if source is None:
        if config.transport.format not in ("matrix", "slices"):
            raise InputError(f"prior.sigma is missing; give the flux's error in {flux_units}.")
        log.info("prior.sigma is not given, and is taken as 1.")
        source = FieldSource(value=1.0)
    if source.value is not None and source.value <= 0:
        raise InputError(f"prior.sigma = {source.value:g} cannot be used: it must be positive.")
    sigma = load_field(source, "prior.sigma", space, flux_units, config.prior.species)
    with agreed(space.comm):
        for index in np.flatnonzero(sigma <= 0)[:1]:
            raise InputError(
                f"{source.file}: prior.sigma is {sigma[index]:g} at {space.describe(index)}; "
                "it must be positive everywhere."
            )
    return sigma


def prior_covariance(config: Config, space: FluxSpace, sigma: Array) -> PETSc.Mat:
    grid, in_space = space.grid, config.prior.space
    cells = (
        space_correlation(grid.lat, grid.lon, in_space.as_kernel())
        if in_space
        else uncorrelated(grid.size)
    )
    steps = _time_factor(config, space.timeline)
    return Scaled(Kronecker(steps, cells, space.layout), sigma).matrix()


def _time_factor(config: Config, timeline: Timeline) -> Factor:
    section = config.prior.time
    if section is None or timeline.steps == 1:
        return uncorrelated(timeline.steps)
    if config.time.step is None:
        raise InputError('prior.time needs the length of a step; set time.step, such as "3 h".')
    step = timeline.seconds[0]
    if section.same_time_of_day and ((86400 % step and step % 86400) or np.ptp(timeline.seconds)):
        raise InputError(
            "prior.time.same_time_of_day needs equal steps that divide a day, or are whole days."
        )
    return time_correlation(timeline.days, section.as_kernel(), section.same_time_of_day)
