"""A number or a NetCDF field, as this rank's share of a vector over the unknowns."""

import logging
from contextlib import AbstractContextManager
from functools import lru_cache

import numpy as np
from scipy import sparse

from .. import units
from ..config.values import FieldSource
from ..operators.boxes import as_slice
from ..operators.collective import Array, InputError, agreed, total
from ..readers.field import FieldFile, open_field
from .grid import Grid
from .regrid import match_in_list, match_on_axes, selection
from .space import FluxSpace
from .timeline import Timeline, show_time

log = logging.getLogger(__name__)
USUAL_NAMES = {
    "prior.mean": ["flux", "mean", "prior"],
    "prior.sigma": ["sigma", "flux_sd", "sd"],
    "truth.flux": ["flux"],
    "truth.smooth": ["flux_smooth"],
    "truth.sparse": ["flux_sparse"],
}


def _opened(source: FieldSource, key: str, grid: Grid) -> AbstractContextManager[FieldFile]:
    assert source.file is not None
    return open_field(source.file, source.variable, USUAL_NAMES[key], key, grid.planar)


def stated_units(source: FieldSource, key: str, grid: Grid) -> str | None:
    if source.units or source.file is None:
        return source.units
    with _opened(source, key, grid) as field:
        return field.units


def load_field(
    source: FieldSource, key: str, space: FluxSpace, flux_units: str | None, species: str | None
) -> Array:
    """The values in the flux's units. `key` names the source in messages."""
    filled = 0
    with agreed(space.comm):
        if source.file is None:
            assert source.value is not None
            factor = _conversion(key, source.units, flux_units, species)
            local = np.full(space.layout.local_size, source.value * factor)
        else:
            with _opened(source, key, space.grid) as field:
                origin = f"{key} ({field.name} in {source.file.name})"
                given = source.units or field.units
                if given is None and flux_units:
                    log.warning("%s has no units, and is read in %s.", origin, flux_units)
                factor = _conversion(origin, given, flux_units, species or field.species)
                local, filled = _read(field, source, key, space, origin)
                local *= factor
    if count := int(total(space.comm, filled)):
        log.info("%s: missing values under %s unknowns count as zero.", key, f"{count:,}")
    return local


def _conversion(origin: str, given: str | None, wanted: str | None, species: str | None) -> float:
    if given is None or wanted is None:
        return 1.0
    factor = units.conversion(given, wanted, species)
    if factor != 1:
        log.info("%s is converted from %s to %s (times %.6g).", origin, given, wanted, factor)
    return factor


def _read(
    field: FieldFile, source: FieldSource, key: str, space: FluxSpace, origin: str
) -> tuple[Array, int]:
    in_time = _time_weights(field, space.timeline, origin)
    in_space, window = _cropped(_space_weights(field, space.grid), field)

    @lru_cache(maxsize=1)
    def layer(index: int) -> tuple[Array, Array]:
        values = field.read(index, window)
        missing = ~np.isfinite(values)
        return in_space @ np.where(missing, 0, values), in_space @ missing > 0

    local, gaps = np.zeros(space.layout.local_size), np.zeros(space.layout.local_size, bool)
    for step, cells, where in space.rows():
        row = slice(*in_time.indptr[step : step + 2])
        for index, weight in zip(in_time.indices[row], in_time.data[row], strict=True):
            values, missing = layer(index)
            local[where] += weight * values[as_slice(cells)]
            gaps[where] |= missing[as_slice(cells)]
    if gaps.any() and source.missing == "error":
        raise InputError(
            f"{field.name} is NaN or missing at {space.describe(int(np.argmax(gaps)))}. Fill it, "
            f'or if that means no flux, write {key} = {{ file = "...", missing = "zero" }}.'
        )
    return local, int(gaps.sum())


def _space_weights(field: FieldFile, grid: Grid) -> sparse.csr_matrix:
    if field.is_list:
        return selection(grid, match_in_list(grid, field.lat, field.lon), len(field.lat))
    index = match_on_axes(grid, field.lat, field.lon)
    return selection(grid, index, len(field.lat) * len(field.lon))


def _cropped(
    weights: sparse.csr_matrix, field: FieldFile
) -> tuple[sparse.csr_matrix, tuple[slice, ...]]:
    """The smallest window of the file that the weights touch, and the weights within it."""
    shape = (len(field.lat),) if field.is_list else (len(field.lat), len(field.lon))
    places = np.unravel_index(weights.indices, shape)
    window = tuple(slice(int(p.min()), int(p.max()) + 1) for p in places)
    size = [side.stop - side.start for side in window]
    indices = np.ravel_multi_index([p - p.min() for p in places], size)
    cropped = (weights.shape[0], int(np.prod(size)))
    return sparse.csr_matrix((weights.data, indices, weights.indptr), cropped), window


def _time_weights(field: FieldFile, timeline: Timeline, origin: str) -> sparse.csr_matrix:
    """Steps by layers: the share of each step that each of the file's periods covers."""
    if field.layers == 1:
        if timeline.steps > 1:
            log.info("%s has one time, which holds for all steps.", origin)
        return sparse.csr_matrix(np.ones((timeline.steps, 1)))
    if field.stamps is None or not timeline.dated:
        if field.layers != timeline.steps:
            raise InputError(
                f"{field.name} has {field.layers} times and the inversion {timeline.steps}. To "
                "match them by date, the file needs a time coordinate and [time] a start."
            )
        log.warning("%s is paired with the steps in order, for want of dates.", origin)
        return sparse.identity(timeline.steps, format="csr")
    starts, ends = _periods(field.stamps) if field.periods is None else field.periods.T
    weights = sparse.diags(1 / timeline.seconds) @ timeline.overlap(starts, ends)
    cover = np.ravel(weights.sum(axis=1))
    for step in np.flatnonzero(np.abs(cover - 1) > 1e-9)[:1]:
        raise InputError(
            f"{field.name} runs from {show_time(starts.min())} to {show_time(ends.max())}, and "
            f"covers {cover[step]:.0%} of the step that starts at {timeline.when(step)}. Each "
            "stamp is taken to start its period: give the file time bounds, or change [time]."
        )
    if weights.nnz > timeline.steps:
        log.info("%s is averaged over each step.", origin)
    return sparse.csr_matrix(weights)


def _periods(stamps: Array) -> tuple[Array, Array]:
    """A stamp starts a period that lasts until the next; the last is as long as the one before."""
    ordered = np.unique(stamps)
    if len(ordered) < len(stamps):
        raise InputError("a time appears twice; remove one.")
    months = ordered.astype("datetime64[M]")
    scale = months if np.all(months == ordered) else ordered
    edges = np.append(ordered, (scale[-1] + (scale[-1] - scale[-2])).astype("datetime64[s]"))
    return stamps, edges[np.searchsorted(ordered, stamps) + 1]
