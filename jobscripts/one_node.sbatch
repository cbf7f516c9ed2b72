#!/bin/bash
# One inversion on one node:  sbatch one_node.sbatch CONFIG [--set KEY=VALUE ...]
# Submit from a shell in which fggk and its own mpiexec are on PATH.
#SBATCH --job-name=fggk
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=01:00:00

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
export HDF5_USE_FILE_LOCKING=FALSE  # parallel file systems often lack it; fggk has its own lock

mpiexec -n "$SLURM_NTASKS" fggk run "$@"
