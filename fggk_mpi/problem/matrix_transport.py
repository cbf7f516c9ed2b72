"""Transport from one matrix file, or from one slice per time step."""

import logging
import re
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..config.schema import Config
from ..operators.collective import InputError, agreed, on_root
from ..operators.tiles import Tile, make_tiles, require_finite
from ..readers.cells import read_cells
from ..readers.files import expand, signature
from ..readers.matrices import open_matrix
from ..readers.observations import Observations
from .grid import Grid
from .space import FluxSpace
from .timeline import counted_timeline
from .transport import Transport

log = logging.getLogger(__name__)


def load_matrix_transport(config: Config, observations: Observations, comm: MPI.Comm) -> Transport:
    paths, grid, steps = on_root(comm, lambda: _survey(config))
    space = FluxSpace.of(grid, counted_timeline(config.time, steps), comm)
    if config.transport.format == "matrix":
        expected = (len(observations), space.layout.size)
        shares = [(paths[0], space.layout.owned, 0)] if space.layout.owned else []
    else:
        expected = (len(observations), grid.size)
        shares = [(paths[step], cells, where.start) for step, cells, where in space.rows()]
    tiles: list[Tile] = []
    with agreed(comm):
        for path, columns, local_start in shares:
            with open_matrix(path, config.transport.variable) as matrix:
                _require_shape(matrix.shape, expected)
                for block, row, column in matrix.blocks(columns):
                    require_finite(block, "the matrix", row, column)
                    tiles += make_tiles(block, row, local_start + column - columns.start)
    identity = sparse.identity(len(observations), format="csr")
    return Transport(space, tiles, identity, observations, config.transport.units)


def _require_shape(shape: tuple[int, int], expected: tuple[int, int]) -> None:
    if shape != expected:
        remedy = (
            "Transpose it" if shape[::-1] == expected else "Check that the files belong together"
        )
        raise InputError(
            f"it has {shape[0]} rows and {shape[1]} columns, but there are {expected[0]} "
            f"observations, and [grid] and [time] call for {expected[1]} columns. {remedy}."
        )


def _survey(config: Config) -> tuple[list[Path], Grid, int]:
    paths = expand(config.transport.files, "transport.files")
    if config.grid.cells is None:
        raise InputError(f"{paths[0]}: it carries no grid; set grid.cells to a table of lat, lon.")
    grid = Grid.of_cells(*read_cells(config.grid.cells, config.grid.decimal))
    if config.transport.format == "slices":
        _require_one_slice_per_step(paths, config)
        return paths, grid, len(paths)
    if len(paths) > 1:
        raise InputError(f'{len(paths)} files match transport.files; name one, or use "slices".')
    if signature(paths[0]).startswith(b"MATLAB 5"):
        log.info("%s must be read whole by each rank; a v7.3 file need not.", paths[0].name)
    with open_matrix(paths[0], config.transport.variable) as matrix:
        return paths, grid, config.time.steps or max(1, matrix.shape[1] // grid.size)


def _require_one_slice_per_step(paths: list[Path], config: Config) -> None:
    numbers = [re.findall(r"\d+", path.stem) for path in paths]
    if len(config.transport.files) == 1 and all(len(n) == 1 and len(n[0]) < 7 for n in numbers):
        for gap in np.flatnonzero(np.diff([int(n[0]) for n in numbers]) != 1)[:1]:
            raise InputError(
                f"{paths[gap + 1]}: it follows {paths[gap].name}, so a slice is missing or "
                "repeated. Restore it, or list the files in order in transport.files."
            )
    if config.time.steps not in (None, len(paths)):
        raise InputError(
            f"{config.transport.files[0]}: there are {len(paths)} slices, but time.steps is "
            f"{config.time.steps}. Each step needs one slice."
        )
