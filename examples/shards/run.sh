#!/usr/bin/env bash
# Counts visitors across two shards from a coordinator. Run it with `make shards`.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source scripts/lib.sh

install_privately
for shard in 1 2; do
    start_server "shard_$shard"
    connect_to "shard_$shard"
    psql -Xq -v ON_ERROR_STOP=1 -v shard="$shard" -v hits=1000000 -f examples/shards/shard.sql
done

start_server coordinator
connect_to coordinator
psql -Xq -v ON_ERROR_STOP=1 -v host_1="$scratch/shard_1" -v host_2="$scratch/shard_2" \
    -f examples/shards/coordinator.sql
psql -X --echo-queries -v ON_ERROR_STOP=1 <<'SQL'
EXPLAIN (VERBOSE, COSTS off) SELECT cardinality(visitors) FROM visitors_in_all;
SELECT cardinality(visitors) FROM visitors_in_all;
SELECT count(DISTINCT visitor) FROM hits;
SELECT day, cardinality(visitors) FROM visitors_by_day ORDER BY day LIMIT 3;
SQL
