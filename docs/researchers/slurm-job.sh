#!/bin/sh
#SBATCH --time=08:00:00
#SBATCH --array=1-3
# Each task mounts the vault `study` on a folder of its own, and works on one sample.
set -eu

folder=$(mktemp -d)
trap 'rmdir "$folder"' EXIT
# At the time limit, this script must outlast the task, whose last work is still to be saved.
trap : TERM

# shellcheck disable=SC2016 # The variables are for the inner shell.
strongroom run study "$folder" --delegation study.delegation -- sh -ec '
    cd "$STRONGROOM_FOLDER"
    mkdir -p results
    wc -l <"samples/$SLURM_ARRAY_TASK_ID.csv" >"results/$SLURM_ARRAY_TASK_ID.txt"
'
