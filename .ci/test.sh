#!/usr/bin/env bash
# test.sh PYTHON "RANKS..." [PYTEST ARGS...]: run the suite once for each number of ranks.
set -euo pipefail
python=$1 counts=$2
shift 2

# pytest limits each test. This limit also covers start-up, collection and MPI_Finalize.
seconds=${TIME_LIMIT:-1200}
limit=(env)
if command -v timeout >/dev/null; then
    limit=(timeout --foreground --kill-after 10 "$seconds")
fi

# The launcher hides from pytest whether it writes to a terminal.
color=no
[[ ! -t 1 || -n ${NO_COLOR:-} ]] || color=yes

# run RANKS [PYTEST ARGS...]
run() {
    local ranks=$1 logs status=0 hung
    shift
    logs=$(mktemp -d)
    "${limit[@]}" bash .ci/mpiexec.sh "$ranks" \
        "$python" .ci/pytest_mpi.py "$ranks" "$logs" --color=$color "$@" </dev/null || status=$?
    if ((status == 0)); then
        rm -r "$logs"
        return
    fi
    # The first rank to reach pytest's limit ends the others, so it alone may show the stack.
    hung=$(grep -rl -- '++ Timeout ++' "$logs" | head -n 1) || true
    [[ -z $hung ]] || sed -n '/++ Timeout ++/,$p' "$hung"
    ((status != 124)) || echo "error: stopped after TIME_LIMIT=$seconds seconds" >&2
    rmdir "$logs" 2>/dev/null || echo "The output of the other ranks is in $logs" >&2
    echo "error: the tests failed on $ranks rank(s)" >&2
    return "$status"
}

# The whole suite on one rank, as two halves at once. The second reports when the first has.
run_halves() {
    local first second report status=0
    # Files of like size alternate, so that the halves take about as long.
    mapfile -t first < <(LC_ALL=C find tests -name 'test_*.py' -exec ls -S {} + | awk 'NR % 2' | sort)
    mapfile -t second < <(LC_ALL=C find tests -name 'test_*.py' -exec ls -S {} + | awk 'NR % 2 == 0' | sort)
    report=$(mktemp)
    # Open MPI would bind both halves to the same core.
    local -x OMP_NUM_THREADS=1 OMPI_MCA_hwloc_base_binding_policy=none
    local -x PRTE_MCA_hwloc_default_binding_policy=none
    run 1 "${second[@]}" >"$report" 2>&1 &
    run 1 "${first[@]}" || status=$?
    wait $! || status=$?
    cat "$report"
    rm "$report"
    return "$status"
}

for ranks in $counts; do
    echo "Testing on $ranks rank(s)"
    if ((ranks == 1 && $# == 0)); then
        run_halves
        export LEAVE_OUT=.ci/one_rank.txt
    else
        run "$ranks" "$@"
    fi
done
