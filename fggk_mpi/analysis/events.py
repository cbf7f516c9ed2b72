"""From the atoms of a MAP estimate to a catalogue of events."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..operators.collective import Array, total
from ..operators.factors import unit_vectors
from ..problem.grid import Grid
from ..problem.problem import Problem
from ..solver.atoms import Atoms
from ..solver.false_alarms import Null
from .conditional import Conditional
from .totals import Weighing

log = logging.getLogger(__name__)
MOST_EVENTS, MOST_ATOMS = 300, 5000
Cluster = tuple[Array, Array]  # atoms' numbers and weights


@dataclass(frozen=True)
class Event:
    lat: float
    lon: float
    start: np.datetime64
    end: np.datetime64
    cells: int
    peak_flux: float
    rate: float
    rate_error: float
    mass: float
    mass_error: float
    z: float
    p_value: float


def _adjacent(grid: Grid, cells: Array) -> Array:
    """Among the given cells. Scattered cells touch if within 1.5 times their nearest neighbour."""
    if lattice := grid.lattice:
        places = np.column_stack([lattice.row[cells], lattice.column[cells]])
        return cdist(places, places, "chebyshev") <= 1
    points = unit_vectors(grid.lat, grid.lon)
    reach = 1.5 * cKDTree(points).query(points[cells], k=2)[0][:, 1]
    return cdist(points[cells], points[cells]) <= np.maximum(reach, reach[:, None])


def clusters_of(grid: Grid, atoms: Atoms, numbers: Array, weights: Array) -> list[Cluster]:
    """Atoms of one sign that touch in space and time, the largest clusters first."""
    order = np.argsort(-np.abs(weights), kind="stable")[:MOST_ATOMS]
    chosen, sizes = numbers[order], weights[order]
    if not len(chosen):
        return []
    cell, first, length = atoms.describe(chosen)
    linked = _adjacent(grid, cell) & (np.outer(sizes, sizes) > 0)
    linked &= (first <= (first + length)[:, None]) & (first[:, None] <= first + length)
    count, label = connected_components(linked, directed=False)
    if count > MOST_EVENTS or len(numbers) > MOST_ATOMS:
        log.warning(
            "Only the %d largest anomalies are catalogued; is alpha too small?", MOST_EVENTS
        )
    return [(chosen[label == i], sizes[label == i]) for i in range(min(count, MOST_EVENTS))]


def fit_events(
    fit: Conditional, atoms: Atoms, clusters: list[Cluster], null: Null, level: float
) -> list[Cluster]:
    """Adds the clusters to `fit`, and drops those that the others make insignificant."""
    kept = list(clusters)
    for numbers, weights in kept:
        fit.add(weights @ atoms.shapes(numbers))
    while kept:
        z = fit.sizes / fit.errors
        weakest = int(np.argmin(z))
        if z[weakest] > 0 and null.p_value(z[weakest]) <= level:
            break
        fit.remove(weakest)
        del kept[weakest]
    if dropped := len(clusters) - len(kept):
        log.info("%d clusters of the sparse part are not significant, and not catalogued.", dropped)
    return kept


def describe_events(
    problem: Problem, fit: Conditional, atoms: Atoms, clusters: list[Cluster], null: Null
) -> list[Event]:
    """The most significant first."""
    space, weighing, events = problem.space, Weighing.of(problem), []
    to_flux = fit.innovation.system.flux_scale * (
        problem.mean if problem.solves_scale_factors else 1
    )
    amounts = space.spread(weighing.areas, space.timeline.seconds)
    for (numbers, weights), size, error in zip(clusters, fit.sizes, fit.errors, strict=True):
        flux = to_flux * (weights @ atoms.shapes(numbers))
        peak = max(space.comm.allgather(flux[np.argmax(np.abs(flux))] if len(flux) else 0), key=abs)
        amount = float(total(space.comm, amounts @ flux))
        cell, first, length = atoms.describe(numbers)
        start, end = space.timeline.edges[[first.min(), (first + length).max()]]
        share = np.abs(weights) * np.sqrt(length)
        east = (space.grid.lon[cell] - space.grid.lon[cell[0]] + 180) % 360 - 180
        lon = (space.grid.lon[cell[0]] + np.average(east, weights=share) + 180) % 360 - 180
        rate = amount / (end - start).astype(float) * weighing.event_rate.factor
        mass = amount * weighing.event_mass.factor
        events.append(
            Event(
                lat=float(np.average(space.grid.lat[cell], weights=share)),
                lon=float(lon),
                start=start,
                end=end,
                cells=len(np.unique(cell)),
                peak_flux=float(size * peak),
                rate=float(size * rate),
                rate_error=float(error * abs(rate)),
                mass=float(size * mass),
                mass_error=float(error * abs(mass)),
                z=float(size / error * np.sign(amount)),
                p_value=float(null.p_value(size / error)),
            )
        )
    return sorted(events, key=lambda event: -abs(event.z))
