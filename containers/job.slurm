#!/bin/bash
# Submit from the top of the checkout, after `make setup`: sbatch containers/job.slurm
#SBATCH --job-name=fem-eig
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=00:30:00
set -euo pipefail

source .venv/bin/activate
mkdir -p results
# At the time limit, the best step so far goes to the output, and --start goes on from it.
# The environment's own mpirun matches its MPI library, which srun may not.
mpirun -n "$SLURM_NTASKS" fem-eig solve box3d --count 10 --tol "${TOL:-1e-10}" \
    --output "results/box3d-$SLURM_JOB_ID.femeig"
