#!/bin/bash
# Submit the study to Slurm: compile once, run the array, then report. `make slurm` calls this.
# The arguments go to experiments.run. sbatch's own variables, such as SBATCH_PARTITION,
# SBATCH_ACCOUNT and SBATCH_TIMELIMIT, apply to all three jobs.
set -euo pipefail
: "${PYTHON:=python}" "${OUT:=.}" "${TASKS:=200}" "${CPUS:=1}" "${MEMORY:=2G}"
export SBATCH_TIMELIMIT="${SBATCH_TIMELIMIT:-4:00:00}"

command -v sbatch >/dev/null || { echo "error: sbatch is not on the PATH." >&2; exit 2; }
[[ $TASKS =~ ^[1-9][0-9]*$ ]] || { echo "error: TASKS=$TASKS must be 1 or more." >&2; exit 2; }
"$PYTHON" -m experiments.status "out=$OUT" "$@" >/dev/null  # refuses a mistyped argument
mkdir -p "$OUT/logs"

# submit NAME LOG OPTION... -- COMMAND... prints the job's number.
submit() {
    local options=("--job-name=pmt-$1" "--output=$OUT/logs/$2.log")
    shift 2
    while [[ $1 != -- ]]; do options+=("$1"); shift; done
    shift
    printf '#!/bin/bash\nexec %s\n' "$(printf '%q ' "$PYTHON" "$@")" |
        sbatch --parsable --cpus-per-task="$CPUS" --mem-per-cpu="$MEMORY" "${options[@]}" |
        cut -d';' -f1
}

# If a job is refused, those before it must not stay in the queue.
submitted=()
trap '((${#submitted[@]} == 0)) || scancel "${submitted[@]}"' EXIT
compile=$(submit compile compile-%j -- -m experiments.replicate "out=$OUT" "$@")
submitted+=("$compile")
array=$(submit run run-%A-%a "--array=${ARRAY:-0-$((TASKS - 1))}" --kill-on-invalid-dep=yes \
    "--dependency=afterok:$compile" -- -m experiments.run "out=$OUT" "$@")
submitted+=("$array")
report=$(submit report report-%j "--dependency=afterany:$array" -- -m experiments.report "out=$OUT")
trap - EXIT
echo "Submitted jobs $compile (compile), $array (array) and $report (report). Logs: $OUT/logs"
echo "Progress: $PYTHON -m experiments.status out=$OUT"
