"""The entries of a distributed vector that one rank works with, wherever they live."""

import numpy as np

from .collective import Array
from .layout import Layout
from .timing import stage


class Halo:
    """A footprint reaches back only days, so a rank's unknowns meet few of the observations.

    Exchanging only those keeps a rank's traffic from growing with the whole problem.
    """

    def __init__(self, layout: Layout, needed: Array) -> None:
        """`needed` holds rising global indices."""
        self._comm, self._size = layout.comm, layout.local_size
        ends = np.searchsorted(needed, layout.bounds)
        asked = layout.comm.alltoall(np.split(needed, ends[1:-1]))
        self._mine, self._theirs = np.diff(ends), np.array([len(indices) for indices in asked])
        self._lent = np.concatenate(asked) - layout.owned.start

    @stage("communication")
    def fetch(self, local: Array) -> Array:
        values = np.empty(self._mine.sum())
        self._comm.Alltoallv((local[self._lent], self._theirs), (values, self._mine))
        return values

    @stage("communication")
    def sum_back(self, values: Array) -> Array:
        """Adds every rank's values into the owners' entries. Columns of `values` become rows."""
        width = values.shape[1]
        arrived = np.empty((len(self._lent), width))
        self._comm.Alltoallv((values, width * self._mine), (arrived, width * self._theirs))
        return np.array(
            [np.bincount(self._lent, column, self._size) for column in arrived.T], float
        )
