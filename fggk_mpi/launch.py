"""What the environment says about threads and launchers. Imports neither NumPy nor MPI."""

import os

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# The innermost launcher comes first: mpiexec may itself run inside a SLURM step.
LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
INDEPENDENT = "FGGK_INDEPENDENT_TASKS"


def user_chose_threads() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def launched_as() -> tuple[int, int, str]:
    """The process count and this process's index by the launcher's account, and the witness."""
    for size, rank in LAUNCHER_VARIABLES:
        if os.environ.get(size, "").isdigit():
            index = os.environ.get(rank, "")
            return int(os.environ[size]), int(index) if index.isdigit() else 0, size
    return 1, 0, ""


def launcher_mismatch(world_size: int) -> str | None:
    started, _, witness = launched_as()
    if world_size > 1 or started == 1 or os.environ.get(INDEPENDENT):
        return None
    return (
        f"the launcher started {started} processes ({witness}), but each is rank 0 of 1, so each "
        "would solve the whole problem and write the same file. Use the mpiexec of the MPI that "
        "mpi4py was built with, or give srun a matching --mpi option. If the processes are meant "
        f"to be independent, set {INDEPENDENT}=1."
    )
