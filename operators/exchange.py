"""Rows made on any rank, delivered as tiles to the ranks that own their columns."""

import numpy as np
from mpi4py import MPI

from .collective import Array
from .layout import Layout
from .tiles import Tile, tiles_of_entries

BATCH = 1 << 21  # entries exchanged at a time


class RowCollector:
    def __init__(self, columns: Layout) -> None:
        self._columns = columns
        self._index_type = np.int32 if columns.size < 2**31 else np.int64
        self._batches: list[tuple[Array, Array, Array, Array]] = []
        self._open: list[tuple[int, Array, Array]] = []
        self._open_entries = 0

    def add(self, row: int, columns: Array, values: Array) -> None:
        """Add a whole row, by global column. No communication."""
        self._open.append((row, columns.astype(self._index_type), values))
        self._open_entries += len(values)
        if self._open_entries >= BATCH:
            self._close_batch()

    def _close_batch(self) -> None:
        if self._open:
            rows, columns, values = zip(*self._open, strict=True)
            lengths = np.array([len(part) for part in values])
            joined = np.concatenate(columns), np.concatenate(values)
            self._batches.append((np.array(rows, np.int32), lengths, *joined))
        self._open, self._open_entries = [], 0

    def deliver(self) -> list[Tile]:
        """Collective. Each batch is freed as it leaves, so memory follows the entries kept."""
        self._close_batch()
        comm, tiles = self._columns.comm, list[Tile]()
        nothing = (
            np.empty(0, np.int32),
            np.empty(0, int),
            np.empty(0, self._index_type),
            np.empty(0),
        )
        for _ in range(comm.allreduce(len(self._batches), op=MPI.MAX)):
            rows, lengths, columns, values = self._batches.pop() if self._batches else nothing
            owner = np.searchsorted(self._columns.bounds[1:], columns, "right").astype(np.int32)
            order = np.argsort(owner.astype(np.min_scalar_type(comm.size)), kind="stable")
            sent = np.bincount(owner, minlength=comm.size)
            received = np.array(comm.alltoall(sent.tolist()))
            arrived: list[Array] = []
            for array in (np.repeat(rows, lengths), columns, values.astype(float)):
                arrived.append(np.empty(received.sum(), array.dtype))
                comm.Alltoallv((array[order], sent), (arrived[-1], received))
            tiles += tiles_of_entries(
                arrived[0], arrived[1] - self._columns.owned.start, arrived[2]
            )
        return tiles
