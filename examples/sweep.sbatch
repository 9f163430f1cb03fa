#!/bin/bash
# Runs a sweep as a job array: sbatch --array=0-8 examples/sweep.sbatch sweeps/sampling
#SBATCH --gpus=1 --cpus-per-task=8 --time=04:00:00
#SBATCH --requeue --signal=B:USR1@300 --open-mode=append

t2s sweep --config "$1" --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" &
run=$!

# Shortly before the time is up, the run saves, and the task goes back into the queue. It then resumes.
trap 'kill -USR1 $run; wait $run; scontrol requeue "$SLURM_JOB_ID"; exit' USR1
wait $run
