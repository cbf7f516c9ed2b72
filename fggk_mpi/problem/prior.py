"""The prior mean and standard deviation of the fluxes."""

import logging

import numpy as np

from ..config.schema import Config, PriorSection
from ..config.values import FieldSource
from ..operators.collective import Array, InputError, agreed
from .fields import load_field
from .space import FluxSpace

log = logging.getLogger(__name__)


def prior_mean(prior: PriorSection, space: FluxSpace, flux_units: str | None) -> Array:
    source = prior.mean or FieldSource(value=0.0)
    return load_field(source, "prior.mean", space, flux_units, prior.species)


def prior_sigma(config: Config, space: FluxSpace, flux_units: str | None) -> Array:
    source = config.prior.sigma
    if source is None:
        if not config.transport.is_matrix:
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
