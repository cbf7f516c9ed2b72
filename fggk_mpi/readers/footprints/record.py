"""The records that every reader of gridded footprints returns. Times are in Unix seconds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...operators.collective import Array

EDGES = "nesw"
RECEPTOR = np.dtype(
    [
        ("start", "i8"),
        ("end", "i8"),
        ("site", "U32"),  # empty, and the three below NaN, where the file does not say
        ("inlet", "f8"),
        ("lat", "f8"),
        ("lon", "f8"),
        ("layered", "?"),  # whether the footprint says when the flux is felt
    ]
)


def receptor_table(start: Array, end: Array, **known: Any) -> Array:
    table = np.zeros(len(start), RECEPTOR)
    blanks = {"inlet": np.nan, "lat": np.nan, "lon": np.nan}
    for name, value in (blanks | known | {"start": start, "end": end}).items():
        table[name] = value
    return table


@dataclass(frozen=True)
class Footprint:
    """A receptor's sensitivity to the surface flux, in layers of time on the file's own grid."""

    lat: Array
    lon: Array
    units: str | None
    periods: Array  # each layer's start and end
    index: Array  # of the nonzero values, rising, in (layer, lat, lon) flattened
    values: Array
    ends_with_rest: bool = False  # the last layer is everything older, and has no period
    gaps: int = 0  # fill values that were taken as zero
    exits: dict[str, Array] | None = None  # fractions by edge, as (height, position)
    heights: Array | None = None


def nonzeros(layers: Array) -> tuple[Array, Array]:
    flat = layers.reshape(-1)
    index = np.flatnonzero(flat != 0)
    return index, flat[index]
