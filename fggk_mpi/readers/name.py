"""NAME footprints, as ACRG and OpenGHG store them: `fp(lat, lon, time)` in any order."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import units
from ..operators.collective import Array, InputError
from . import netcdf
from .footprint import Footprint

CHUNK = 1 << 23  # values read at a time


@dataclass(frozen=True)
class Header:
    site: str
    starts: Array
    ends: Array
    lat: Array
    lon: Array
    units: str | None


def _header(path: Path, dataset: Any, variable: Any) -> Header:
    time = netcdf.require_axis(dataset, variable, "time")
    starts = netcdf.decode_times(time)
    if stated := netcdf.attribute(time, "period"):
        period = np.timedelta64(round(units.magnitude(stated, "s")), "s")
    elif len(np.unique(starts)) > 1:
        period = np.diff(np.unique(starts)).min()
    else:
        raise InputError("the release period is unknown; give time a period attribute, like '1 h'.")
    in_name = re.match(r"([A-Za-z]\w*)-\d+m", path.name)
    site = netcdf.attribute(dataset, "site") or (in_name[1] if in_name else "")
    lat, lon = (
        netcdf.coordinate(netcdf.require_axis(dataset, variable, a)) for a in ("lat", "lon")
    )
    return Header(site, starts, starts + period, lat, lon, netcdf.attribute(variable, "units"))


def _variable(dataset: Any, name: str | None) -> Any:
    return netcdf.require_variable(dataset, [name or "fp"], "transport.variable")


def read_header(path: Path, name: str | None) -> Header:
    with netcdf.open_dataset(path) as dataset:
        return _header(path, dataset, _variable(dataset, name))


def read_footprints(
    path: Path, name: str | None, wanted: Callable[[Header], Array]
) -> Iterator[Footprint]:
    """The footprints at the indices that `wanted` picks, a few in memory at a time."""
    with netcdf.open_dataset(path) as dataset:
        variable = _variable(dataset, name)
        header = _header(path, dataset, variable)
        time, lat, lon = (
            (*netcdf.require_axis(dataset, variable, axis).dimensions, axis)[0]
            for axis in ("time", "lat", "lon")
        )
        chosen = wanted(header)
        length = max(1, CHUNK // (len(header.lat) * len(header.lon)))
        for block in np.unique(chosen // length):
            indices = chosen[chosen // length == block]
            span = slice(indices[0], indices[-1] + 1)
            values = netcdf.read_ordered(variable, {time: span, lat: slice(None), lon: slice(None)})
            for i in indices:
                start, end, field = header.starts[i], header.ends[i], values[i - span.start]
                yield Footprint(
                    path, header.site, start, end, field, header.lat, header.lon, header.units
                )
