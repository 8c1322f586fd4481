#!/usr/bin/env bash
# Installs the Python drivers that docs/applications.md uses, once, and prints their PYTHONPATH.
set -euo pipefail

packages=(
    asyncpg==0.32.0
    psycopg==3.3.9
    psycopg-binary==3.3.9
    SQLAlchemy==2.1.9
    typing_extensions==4.16.0
)
# Another list, or another Python, gets another folder.
key=$(echo "${packages[*]} $(python3 --version)" | cksum | cut -d ' ' -f 1)
result=$(realpath -m "${CARGO_TARGET_DIR:-target}/downloads/python-drivers-$key")

if [[ ! -e $result ]]; then
    rm -rf "$result.incomplete"
    python3 -m pip install --quiet --no-deps --only-binary :all: --target "$result.incomplete" \
        "${packages[@]}" >&2
    mv "$result.incomplete" "$result"
fi
echo "$result"
