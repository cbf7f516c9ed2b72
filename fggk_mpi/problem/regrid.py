"""Matching one grid to another by coordinate values, never by position."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..operators.collective import Array, InputError
from ..operators.factors import unit_vectors
from .grid import ROUNDING, Grid


def _tolerance(values: Array) -> float:
    gaps = np.diff(np.unique(values))
    return max(ROUNDING, 0.005 * gaps.min()) if len(gaps) else ROUNDING


def match_axis(wanted: Array, available: Array, circular: bool) -> Array:
    """For each wanted coordinate, the index of the same one among those available, or -1."""
    shift = available.min() - 1e-2
    mine, theirs = ((x - shift) % 360 if circular else x for x in (wanted, available))
    distance, index = cKDTree(theirs[:, None]).query(mine[:, None])
    return np.where(distance <= _tolerance(available), index, -1)


def match_on_axes(grid: Grid, lat: Array, lon: Array) -> Array:
    """For each cell, its flat index on the grid with these axes, or -1."""
    row, column = match_axis(grid.lat, lat, False), match_axis(grid.lon, lon, True)
    return np.where((row >= 0) & (column >= 0), row * len(lon) + column, -1)


def match_in_list(grid: Grid, lat: Array, lon: Array) -> Array:
    distance, index = cKDTree(unit_vectors(lat, lon)).query(unit_vectors(grid.lat, grid.lon))
    return np.where(distance <= np.radians(2 * ROUNDING), index, -1)


def selection(grid: Grid, index: Array, source_size: int) -> sparse.csr_matrix:
    """The matrix that picks each cell's value."""
    for cell in np.flatnonzero(index < 0)[:1]:
        raise InputError(
            f"{np.sum(index < 0):,} of the {grid.size:,} cells are not on its grid, the first at "
            f"{grid.place(cell)}. Its coordinates must be the centres of the same cells."
        )
    entries = np.ones(grid.size), (np.arange(grid.size), index)
    return sparse.csr_matrix(entries, (grid.size, source_size))
