#!/bin/bash
# Submit from the top of the checkout, after `make setup`: sbatch containers/job.slurm
#SBATCH --job-name=fem-eig
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=00:30:00
set -euo pipefail

source .venv/bin/activate
mkdir -p results
# The environment's own mpirun matches its MPI library, which srun may not.
mpirun -n "$SLURM_NTASKS" fem-eig solve box3d --count 10 --degree 2 --cells "${CELLS:-64}" \
    --output "results/box3d-$SLURM_JOB_ID.femeig"
