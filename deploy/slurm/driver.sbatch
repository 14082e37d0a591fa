#!/usr/bin/env bash
#SBATCH --job-name=clearscene
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=2-00:00:00
#SBATCH --requeue

# Holds the scheduler for the whole run. If this job is requeued, the run resumes.
# Usage: sbatch driver.sbatch PATH/TO/run_recipe.py RECIPE [OPTIONS]
set -euo pipefail

# The worker jobs state their own needs, and must not inherit this job's.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec python "$@"
