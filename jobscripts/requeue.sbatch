#!/bin/bash
# Requeues itself until the inversion is done:  sbatch requeue.sbatch CONFIG [--set KEY=VALUE ...]
# The warning signal must come more than one iteration before the time limit.
#SBATCH --job-name=fggk
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
export HDF5_USE_FILE_LOCKING=FALSE  # parallel file systems often lack it; fggk has its own lock

# The shell handles a signal only while it waits, so the run goes in the background.
mpiexec -n "$SLURM_NTASKS" fggk run "$@" &
run=$!
trap 'kill -USR1 $run' USR1
while wait $run; status=$?; kill -0 $run 2>/dev/null; do :; done
[ $status -le 128 ] || { wait $run; status=$?; }

if [ $status = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 100 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
