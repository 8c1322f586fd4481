#!/usr/bin/env bash
# Usage: duckdb.sh ARGUMENT...
# Runs DuckDB's shell, the benchmark's columnar reference. It is fetched from PyPI, once.
set -euo pipefail

version=2.0.1
home=${CARGO_TARGET_DIR:-target}/downloads/duckdb-$version
program=$home/duckdb_cli/duckdb

if [[ ! -x $program ]]; then
    python3 -m pip install --quiet --no-deps --only-binary :all: --upgrade --target "$home" \
        "duckdb-cli==$version" >&2
    chmod +x "$program"
fi
exec "$program" "$@"
