#!/bin/bash
# One inversion on one node:  sbatch jobscripts/one_node.sbatch CONFIG
#SBATCH --job-name=fggk
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
set -euo pipefail

# Load your cluster's modules here. Submit from a shell in which fggk and its mpiexec are on PATH.
mpiexec -n "$SLURM_NTASKS" fggk run "$1"
