"""How strong the best atom looks when there is no anomaly at all, by simulation."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.special import ndtr

from ..operators.collective import Array
from .atoms import Atoms
from .evidence import Scales, degrees_of_freedom
from .innovation import PROBES, Innovation

FEWEST_DRAWS, SCORE_DRAWS, CHECKS = 199, 40, 3
UNSEEN = 1e-6  # of the best-seen atom's spread


@dataclass(frozen=True)
class Null:
    """The overlaps of the atoms with A^T Psi^-1 c, for data c that hold no anomaly."""

    threshold: float  # that the largest exceeds as often as the false-alarm level says
    spread: Array  # of each atom's, laid out as by Atoms.overlaps; inf where it is not seen
    trials: float  # the number of independent tests that the whole search amounts to
    sides: int

    def p_value(self, z: Array | float) -> Array:
        """The chance that a search of every atom finds so many standard errors by luck."""
        return -np.expm1(
            self.trials * np.log1p(-np.minimum(self.sides * ndtr(-np.abs(z)), 1 - 1e-16))
        )


def simulate(innovation: Innovation, atoms: Atoms, scales: Scales, level: float) -> Null:
    def draw(*seed: int) -> Array:
        return atoms.overlaps(innovation.back(scales.noise * innovation.null_draw(scales.mu, seed)))

    while (
        innovation.can_grow and 3 * innovation.size < degrees_of_freedom(innovation, scales.mu)[0]
    ):
        innovation.grow(5 * PROBES)
    count = max(FEWEST_DRAWS, int(np.ceil(5 / level)) - 1)
    maxima, squares = np.empty((count, len(atoms.lengths))), np.zeros(())
    for i in range(count):
        overlaps = draw(3, i)
        maxima[i] = atoms.strength(overlaps).max(axis=(1, 2), initial=0)
        squares = np.add(np.square(overlaps, out=overlaps), squares, out=overlaps)
    atoms.comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)
    excess = _excess(innovation, atoms, scales, [draw(3, i) for i in range(CHECKS)])
    # This order statistic is exceeded by a fresh draw with probability at most `level`.
    threshold = np.sort(np.max(maxima / excess, axis=1))[count - int(level * (count + 1) + 1e-9)]
    spread = np.sqrt(squares / count)
    spread[spread <= UNSEEN * atoms.largest(spread)] = np.inf
    sides = 1 if atoms.nonnegative else 2
    scores = [atoms.largest(atoms.strength(draw(4, i)) / spread) for i in range(SCORE_DRAWS)]
    # For independent trials, each term of this mean is exponential with mean 1 / trials.
    trials = 1 / np.mean(-np.log1p(-np.minimum(sides * ndtr(-np.array(scores)), 0.999)))
    return Null(float(threshold), spread / excess[:, None, None], max(float(trials), 1.0), sides)


def _excess(innovation: Innovation, atoms: Atoms, scales: Scales, draws: list[Array]) -> Array:
    """By kind of atom, the least factor by which the draws overstate those that win them."""
    excess = np.ones(len(atoms.lengths))
    for kind in range(0 if innovation.is_complete else len(excess)):
        only = (np.arange(len(excess)) == kind)[:, None, None]
        winners = np.concatenate([atoms.best(atoms.strength(draw) * only, 1, 0) for draw in draws])
        extras = innovation.system.local_unknowns - atoms.layout.local_size
        shapes = (np.pad(shape.toarray().ravel(), (0, extras)) for shape in atoms.shapes(winners))
        found = [innovation.excess_of_draws(innovation.ahead(shape), scales.mu) for shape in shapes]
        excess[kind] = min(found, default=1.0)
    return excess
