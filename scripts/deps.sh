#!/usr/bin/env bash
# Usage: deps.sh build|test|soak|spark MAJOR, or deps.sh postgres
# Installs the Debian packages that are missing for the server of $PG_CONFIG, and no others.
set -euo pipefail

purpose=$1
major=${2:-}
missing=()

# need PACKAGE TEST...: the package is missing unless the test passes.
need() {
    local package=$1
    shift
    "$@" >/dev/null 2>&1 || missing+=("$package")
}

in_server() {
    test -e "$("$PG_CONFIG" "$1")/$2"
}

has_libclang() {
    [[ -n ${LIBCLANG_PATH:-} ]] || compgen -G '/usr/lib/llvm-*/lib/libclang.so' ||
        compgen -G '/usr/lib*/libclang.so*'
}

# Only Debian's own servers have other extensions as packages.
has_or_cannot_have() {
    [[ $("$PG_CONFIG" --sharedir) != /usr/share/postgresql/* ]] ||
        in_server --sharedir "extension/$1.control"
}

if [[ $purpose == postgres ]]; then
    # What it takes to build PostgreSQL itself.
    need build-essential command -v cc
    need bzip2 command -v bzip2
    need pkg-config command -v pkg-config
    need libicu-dev pkg-config --exists icu-uc
    need liblz4-dev pkg-config --exists liblz4
    need zlib1g-dev pkg-config --exists zlib
elif [[ $purpose == build ]]; then
    if ! command -v cargo >/dev/null; then
        echo "hyperbit needs Rust 1.95 or later, and cargo is not on the PATH." >&2
        exit 1
    fi
    need build-essential command -v cc
    need libclang-dev has_libclang
    need "postgresql-server-dev-$major" in_server --includedir-server postgres.h
elif [[ $purpose == soak ]]; then
    need sqlsmith command -v sqlsmith
elif [[ $purpose == spark ]]; then
    need default-jre-headless command -v java
else
    if ! { cargo clippy --version && cargo fmt --version; } >/dev/null 2>&1; then
        rustup component add clippy rustfmt >&2
    fi
    need "postgresql-$major-hll" has_or_cannot_have hll
    need "postgresql-$major-hypopg" has_or_cannot_have hypopg
    need "postgresql-$major-partman" has_or_cannot_have pg_partman
    need "postgresql-$major-pgaudit" has_or_cannot_have pgaudit
    need "postgresql-$major-pg-qualstats" has_or_cannot_have pg_qualstats
    need dpkg-dev command -v dpkg-shlibdeps
    need git command -v git
    need python3-pip python3 -m pip --version
    need shellcheck command -v shellcheck
fi
[[ $purpose == postgres ]] || need "postgresql-$major" in_server --bindir postgres

((${#missing[@]})) || exit 0
if ! command -v apt-get >/dev/null; then
    echo "Please install this system's equivalents of: ${missing[*]}" >&2
    exit 1
fi
echo "Installing ${missing[*]}" >&2
as_root=()
((EUID == 0)) || as_root=(sudo)
"${as_root[@]}" apt-get update -qq >&2
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq --yes --no-install-recommends --no-upgrade "${missing[@]}" >&2
