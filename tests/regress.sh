#!/usr/bin/env bash
# Runs tests/regress with pg_regress, on the server that psql reaches.
set -euo pipefail

output=${CARGO_TARGET_DIR:-target}/regress
tests=()
for file in tests/regress/sql/*.sql; do
    tests+=("$(basename "$file" .sql)")
done

# leave_out TEST REASON QUERY: a test needs something that not every server has.
leave_out() {
    [[ $(psql -XAtc "SELECT EXISTS ($3)") == f ]] || return 0
    echo "Not running $1: $2."
    mapfile -t tests < <(printf '%s\n' "${tests[@]}" | grep -vx "$1")
}
leave_out pghll_peer "this server has no postgresql-hll" \
    "SELECT FROM pg_available_extensions WHERE name = 'hll'"
leave_out collations "this server has no ICU" "SELECT FROM pg_collation WHERE collname = 'und-x-icu'"

# Each test has a database of its own.
failed=0
for test in "${tests[@]}"; do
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
