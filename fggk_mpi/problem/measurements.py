"""All observation files as one list, in one unit, each row with its error."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import units
from ..config.schema import ObservationsSection
from ..operators.collective import InputError
from ..readers.files import expand, reading
from ..readers.observations import Observations, read_observations

log = logging.getLogger(__name__)


def load_observations(section: ObservationsSection) -> Observations:
    paths = expand(section.files, "observations.files")
    records = [read_observations(path, section) for path in paths]
    target = section.units or records[0].units
    parts = [_completed(r, path, target, section) for r, path in zip(records, paths, strict=True)]
    joined = {name: np.concatenate([p.arrays()[name] for p in parts]) for name in parts[0].arrays()}
    return Observations(units=target, **joined)


def _completed(
    record: Observations, path: Path, target: str | None, section: ObservationsSection
) -> Observations:
    with reading(path, "observations"):
        factor = 1.0
        if section.units is None and (record.units is None) != (target is None):
            raise InputError("only some of the files carry units; set observations.units.")
        if record.units and target:
            factor = units.conversion(record.units, target)
            if record.units != target:
                units.require_mole_fraction(f"{record.units}, or {target},")
        if factor != 1:
            log.info("%s is converted from %s to %s.", path.name, record.units, target)
        sigma = record.sigma * factor
        if np.isnan(sigma).any():
            if section.sigma is None:
                raise InputError("it has no column sigma; add one, or set observations.sigma.")
            sigma[:] = section.sigma
        elif section.sigma is not None:
            log.info("%s has its own sigma, which is used, not observations.sigma.", path.name)
    return replace(record, value=record.value * factor, sigma=sigma)
