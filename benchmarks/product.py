"""One whole run of the package under mpiexec, with its time and peak memory."""

import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fggk_mpi as fggk
from fggk_mpi.runtime import peak_memory


def main(folder: Path, iterations: int) -> None:
    comm = MPI.COMM_WORLD
    overrides = {"solver.max_iterations": iterations, "solver.stop_early": False}
    result = fggk.run(folder / "config.toml", overrides=overrides, quiet=True)
    peak = comm.allreduce(peak_memory())
    flux = fggk.gather(result.total)
    if comm.rank == 0:
        np.save(folder / "product.npy", flux)
        print(json.dumps({"seconds": result.seconds, "bytes": peak}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
