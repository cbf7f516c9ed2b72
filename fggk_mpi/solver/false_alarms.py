"""How strong the best atom looks when there is no anomaly at all, by simulation."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..operators.collective import Array
from .atoms import Atoms
from .evidence import Scales
from .innovation import Innovation

FEWEST_DRAWS, SCORE_DRAWS = 199, 40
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

    count = max(FEWEST_DRAWS, int(np.ceil(5 / level)) - 1)
    maxima, squares = np.empty(count), np.zeros(())
    for i in range(count):
        overlaps = draw(3, i)
        maxima[i] = atoms.largest(atoms.strength(overlaps))
        squares = np.add(np.square(overlaps, out=overlaps), squares, out=overlaps)
    # This order statistic is exceeded by a fresh draw with probability at most `level`.
    threshold = np.sort(maxima)[count - int(level * (count + 1) + 1e-9)]
    spread = np.sqrt(squares / count)
    spread[spread <= UNSEEN * atoms.largest(spread)] = np.inf
    sides = 1 if atoms.nonnegative else 2
    scores = [atoms.largest(atoms.strength(draw(4, i)) / spread) for i in range(SCORE_DRAWS)]
    # For independent trials, each term of this mean is exponential with mean 1 / trials.
    trials = 1 / np.mean(-np.log1p(-np.minimum(sides * ndtr(-np.array(scores)), 0.999)))
    return Null(float(threshold), spread, max(float(trials), 1.0), sides)
