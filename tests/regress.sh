#!/usr/bin/env bash
# Usage: regress.sh [TEST...]
# Runs those tests of tests/regress, or all, with pg_regress, on the server that psql reaches.
set -euo pipefail

output=${CARGO_TARGET_DIR:-target}/regress
tests=("$@")
if (($# == 0)); then
    for file in tests/regress/sql/*.sql; do
        tests+=("$(basename "$file" .sql)")
    done
fi

# leave_out TEST REASON QUERY: a test needs something that not every server has.
leave_out() {
    [[ " ${tests[*]} " == *" $1 "* && $("$BINDIR/psql" -d postgres -XAtc "SELECT EXISTS ($3)") == f ]] || return 0
    echo "Not running $1: $2."
    mapfile -t tests < <(printf '%s\n' "${tests[@]}" | grep -vx "$1")
}
leave_out pghll_peer "this server has no postgresql-hll" \
    "SELECT FROM pg_available_extensions WHERE name = 'hll'"
leave_out contrib_types "this server has no citext, cube or isn" \
    "SELECT FROM pg_available_extensions WHERE name IN ('citext', 'cube', 'isn') HAVING count(*) = 3"
leave_out collations "this server has no ICU" "SELECT FROM pg_collation WHERE collname = 'und-x-icu'"

# Each test has a database of its own.
failed=0
for test in "${tests[@]}"; do
    rm -rf "${output:?}/$test"
    mkdir -p "$output/$test"
    if "$(dirname "$("$PG_CONFIG" --pgxs)")/../test/regress/pg_regress" --bindir="$BINDIR" \
        --inputdir=tests/regress --outputdir="$output/$test" --load-extension=hyperbit \
        "$test" >"$output/$test/log" 2>&1; then
        echo "ok      $test"
    else
        echo "FAILED  $test"
        cat "$output/$test/regression.diffs" || cat "$output/$test/log"
        failed=$((failed + 1))
    fi
done
echo "$((${#tests[@]} - failed)) passed, $failed failed"
((failed == 0))
