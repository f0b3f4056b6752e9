#!/bin/bash
# sbatch configs/slurm.sh: two nodes of four GPUs. Submitted again, it resumes from its last checkpoint.
#SBATCH --job-name=clinmorph
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=5
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

# In Slurm 22.05 to 23.02, srun does not inherit the job's CPUs a task, and would give each task one.
export SRUN_CPUS_PER_TASK="$SLURM_CPUS_PER_TASK"

# Fill the cache first, on a file system that all nodes share.
srun --nodes=1 --ntasks=1 --ntasks-per-node=1 \
    clinmorph train sparsevm_paper --prepare_only true

srun clinmorph train sparsevm_paper --config ddp \
    --devices "$SLURM_NTASKS_PER_NODE" --trainer.num_nodes "$SLURM_JOB_NUM_NODES"
