"""Transport from gridded footprints, matched to the observations by site and time."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .. import units
from ..config.schema import Config
from ..operators.collective import Array, InputError, agreed, on_root
from ..operators.exchange import RowCollector
from ..operators.layout import my_share
from ..readers.files import expand, reading
from ..readers.name import Header, read_footprints, read_header
from ..readers.observations import Observations
from .grid import Grid
from .regrid import match_on_axes, selection
from .space import FluxSpace
from .timeline import Timeline, covering_timeline, show_time
from .transport import Transport

log = logging.getLogger(__name__)


def load_footprint_transport(config: Config, found: Observations, comm: MPI.Comm) -> Transport:
    paths, headers = on_root(comm, lambda: _survey(config))
    grid = Grid.of_axes(headers[0].lat, headers[0].lon)
    first, last = min(h.starts.min() for h in headers), max(h.ends.max() for h in headers)
    space = FluxSpace.of(grid, covering_timeline(config.time, first, last), comm)
    offsets = np.cumsum([0, *(len(header.starts) for header in headers)])
    number = _match(found, paths, headers, offsets, space.timeline)
    used, stored_row = np.unique(number[number >= 0], return_inverse=True)
    mine = used[my_share(len(used), comm)]
    collector = RowCollector(space.layout)
    with agreed(comm):
        for path, header, offset, end in zip(paths, headers, offsets, offsets[1:], strict=False):
            numbers = mine[(mine >= offset) & (mine < end)]
            footprints = read_footprints(
                path, config.transport.variable, partial(lambda n, _: n, numbers - offset)
            )
            with reading(path, "footprints"):
                index = match_on_axes(grid, header.lat, header.lon)
                pick = selection(grid, index, len(header.lat) * len(header.lon)).indices
                factor = 1.0
                if not config.transport.units:
                    factor = units.conversion(header.units or "", headers[0].units or "")
                for n, footprint in zip(numbers, footprints, strict=True):
                    values = footprint.values.ravel()[pick] * factor
                    if not np.isfinite(values).all():
                        raise InputError(
                            f"the footprint of {show_time(footprint.start)} holds NaN. "
                            "Remove the observations of that time."
                        )
                    cells = np.flatnonzero(values)
                    step = space.timeline.step_of(np.array([footprint.start]))[0]
                    row = int(np.searchsorted(used, n))
                    collector.add(row, step * grid.size + cells, values[cells])
    rows = np.arange(len(stored_row))
    picks = sparse.csr_matrix((np.ones(len(rows)), (rows, stored_row)))
    stated = config.transport.units or headers[0].units
    return Transport(space, collector.deliver(), picks, found.take(number >= 0), stated)


def _survey(config: Config) -> tuple[list[Path], list[Header]]:
    paths = expand(config.transport.files, "transport.files")
    if config.grid.cells:
        raise InputError(f"{paths[0]}: it carries its own grid; remove grid.cells.")
    headers = [read_header(path, config.transport.variable) for path in paths]
    for path, header in zip(paths, headers, strict=True):
        if not (header.units or config.transport.units):
            raise InputError(f"{path}: the footprints have no units; set transport.units.")
    return paths, headers


def _match(
    found: Observations,
    paths: list[Path],
    headers: list[Header],
    offsets: Array,
    timeline: Timeline,
) -> Array:
    """The number of each observation's footprint, or -1."""
    if np.isnat(found.time).any():
        raise InputError("footprints are matched by time; give the observations a column time.")
    number, sites = np.full(len(found), -1), np.char.upper(found.site)
    for path, header, offset in zip(paths, headers, offsets, strict=False):
        order = np.argsort(header.starts)
        index = order[np.maximum(np.searchsorted(header.starts[order], found.time, "right") - 1, 0)]
        hit = (header.starts[index] <= found.time) & (found.time < header.ends[index])
        hit &= (sites == header.site.upper()) | (sites == "") | (header.site == "")
        hit &= np.isin(timeline.step_of(header.starts[index]), range(timeline.steps))
        if np.any(hit & (number >= 0)):
            raise InputError(f"{path}: an earlier file covers the same site and time; drop one.")
        number[hit] = offset + index[hit]
    if not np.any(number >= 0):
        raise InputError(
            f"no observation has a footprint within {timeline.span()}. Check sites and times."
        )
    if dropped := int(np.sum(number < 0)):
        log.warning("%d observations have no footprint in the period, and are left out.", dropped)
    return number
