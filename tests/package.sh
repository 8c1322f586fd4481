#!/usr/bin/env bash
# Usage: package.sh MAJOR VERSION
# Installs the extension in each way that a user can, in a private copy of PostgreSQL, and runs the
# main job from outside the checkout.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source scripts/lib.sh

major=$1
version=$2
checkout=$PWD
target=$(realpath "${CARGO_TARGET_DIR:-target}")
architecture=$(dpkg --print-architecture)
package=$target/dist/postgresql-$major-hyperbit_$version-1_$architecture.deb

from_package() {
    # apt checks that the dependencies exist and can be met, and changes nothing.
    apt-get install --simulate --quiet "$package" >/dev/null
    dpkg-deb --field "$package" Depends | grep -q "^postgresql-$major .*libc6 "
    dpkg-deb --extract "$package" "$scratch"
}

from_tarball() {
    tar -C "$scratch" -xzf "$target/dist/hyperbit-$version-pg$major-$architecture.tar.gz"
}

# This builds the last commit. It shares the checkout's compiled dependencies, to save minutes.
from_clone() {
    git clone --quiet "file://$checkout" "$scratch/clone"
    mkdir "$scratch/clone/target"
    cp -a "$target/release" "$scratch/clone/target"
    env -u MAKEFLAGS -u MAKELEVEL CARGO_TARGET_DIR=target make -s -C "$scratch/clone" install DESTDIR="$scratch"
    rm -rf "$scratch/clone"
}

methods=(from_package from_tarball)
if git ls-files --error-unmatch Makefile >/dev/null 2>&1; then
    methods+=(from_clone)
else
    echo "Not running from_clone: this is not a git checkout that this user can read."
fi

copy_postgres
start_server main
connect_to main
cd "$scratch"
for method in "${methods[@]}"; do
    find "$scratch" -type f -name 'hyperbit*' -delete
    if psql -Xqc 'CREATE EXTENSION hyperbit' 2>/dev/null; then
        echo "The extension is there before it is installed." >&2
        exit 1
    fi
    "$method"
    result=$(psql -XAtq -v ON_ERROR_STOP=1 <<'SQL'
BEGIN;
CREATE EXTENSION hyperbit;
CREATE TABLE daily AS
SELECT i % 30 AS day, hyperbit_agg(i / 2) AS visitors FROM generate_series(0, 199999) AS i GROUP BY 1;
SELECT cardinality(sketch_union_agg(visitors)) BETWEEN 97000 AND 103000 FROM daily;
ROLLBACK;
SQL
    )
    [[ $result == t ]]
    echo "ok      $method"
done
