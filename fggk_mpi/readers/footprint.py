"""The record that every reader of gridded footprints returns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..operators.collective import Array


@dataclass(frozen=True)
class Footprint:
    """The sensitivity of the air at one site, from `start` up to `end`, to the surface flux."""

    path: Path
    site: str
    start: np.datetime64
    end: np.datetime64
    values: Array  # (lat, lon), in the file's order
    lat: Array
    lon: Array
    units: str | None
