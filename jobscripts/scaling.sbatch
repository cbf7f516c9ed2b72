#!/bin/bash
# Measures strong scaling on your cluster, with the synthetic one-year case (3 GB of scratch space):
#   sbatch --nodes=8 scaling.sbatch SCRATCH_FOLDER [options of fggk example, in place of --year]
# Prints a line per rank count; SCRATCH_FOLDER/ranks_N_summary.json has the time by stage.
#SBATCH --job-name=fggk-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=00:30:00
set -e

export OMP_NUM_THREADS=1 HDF5_USE_FILE_LOCKING=FALSE
read -ra launcher <<<"${FGGK_LAUNCHER:-mpiexec}"
folder=$1 size=("${@:2}")
"${launcher[@]}" -n "$SLURM_NTASKS" fggk example oco2 "$folder" "${size[@]:---year}"
for ((ranks = SLURM_NTASKS; ranks >= 1; ranks /= 2)); do
    printf '%d ranks: ' $ranks
    "${launcher[@]}" -n $ranks fggk run "$folder/config.toml" --set solver.stop_early=false \
        --set "output.file=ranks_$ranks.nc" | grep '^Stopped'
    rm "$folder/ranks_$ranks.nc"
done
