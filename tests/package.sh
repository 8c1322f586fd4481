#!/usr/bin/env bash
# Usage: package.sh MAJOR VERSION [METHOD...]
# Installs the extension in those ways, or in each way that a user can, in a private copy of
# PostgreSQL, and runs the main job from outside the checkout.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source scripts/lib.sh

major=$1
version=$2
checkout=$PWD
target=$(realpath "${CARGO_TARGET_DIR:-target}")
architecture=$(dpkg --print-architecture)
package=$target/dist/postgresql-$major-hyperbit_$version-1_$architecture.deb

# Takes what was unpacked from Debian's folders to the server's, which need not be Debian's.
move_to_server() {
    mv "$scratch/root/usr/lib/postgresql/$major/lib"/* "$scratch$("$PG_CONFIG" --pkglibdir)"
    mv "$scratch/root/usr/share/postgresql/$major/extension"/* "$scratch$("$PG_CONFIG" --sharedir)/extension"
}

from_package() {
    if [[ $(apt-cache search --names-only "^postgresql-$major$") ]]; then
        # apt checks that the dependencies exist and can be met, and changes nothing.
        apt-get install --simulate --quiet "$package" >/dev/null
    else
        echo "Not running apt's check of the dependencies: it knows no postgresql-$major."
    fi
    dpkg-deb --field "$package" Depends | grep -q "^postgresql-$major .*libc6 "
    dpkg-deb --extract "$package" "$scratch/root"
    move_to_server
}

from_tarball() {
    mkdir -p "$scratch/root"
    tar -C "$scratch/root" -xzf "$target/dist/hyperbit-$version-pg$major-$architecture.tar.gz"
    move_to_server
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
if (($# > 2)); then
    methods=("${@:3}")
elif git ls-files --error-unmatch Makefile >/dev/null 2>&1; then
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
