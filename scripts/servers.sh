#!/usr/bin/env bash
# Usage: servers.sh pg16|pg17|pg18|assertions
# Fetches or builds a PostgreSQL server to test on, once, and prints the path of its pg_config.
set -euo pipefail

servers=$(realpath -m "${CARGO_TARGET_DIR:-target}/servers")
prefix=$servers/${1:-}

# from_conda_forge VERSION
from_conda_forge() {
    if ! command -v micromamba >/dev/null; then
        echo "PostgreSQL $1 comes from conda-forge, and micromamba is not on the PATH." >&2
        echo "Install micromamba, or give make the PG_CONFIG of a server of your own." >&2
        exit 1
    fi
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "postgresql=$1"
}

# Unpacks Debian's source of PostgreSQL 15 into the current folder. apt gets lists of its own for
# that, from the system's mirror, so the system's configuration stays as it is.
fetch_source() {
    local codename options
    codename=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    # shellcheck disable=SC2016 # These are apt's variables.
    apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) main' \
        "Codename: $codename" 'Identifier: Packages' 'Component: main' >sources.list
    mkdir -p lists/partial
    options=(-qq -o "Dir::Etc::SourceList=$PWD/sources.list" -o Dir::Etc::SourceParts=-
        -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD" -o "APT::Sandbox::User=$(id -un)")
    apt-get "${options[@]}" update
    apt-get "${options[@]}" source --download-only postgresql-15
    tar -xf postgresql-15_*.orig.tar.* --strip-components=1
}

with_assertions() (
    scripts/deps.sh postgres
    source=$servers/source
    rm -rf "$source"
    mkdir -p "$source"
    cd "$source"
    fetch_source
    # PostgreSQL's makefiles generate their headers only if they are not run by another make.
    unset MAKEFLAGS MAKELEVEL
    ./configure --quiet --prefix="$prefix" --enable-cassert --enable-debug --with-icu --with-lz4 \
        --without-readline CFLAGS=-O1
    make --silent --jobs "$(nproc)" install-world-bin
    cd /
    rm -rf "$source"
)

if [[ ! -e $prefix/complete ]]; then
    case ${1:-} in
    pg16) install=(from_conda_forge 16.14) ;;
    pg17) install=(from_conda_forge 17.10) ;;
    pg18) install=(from_conda_forge 18.6) ;;
    assertions) install=(with_assertions) ;;
    *)
        echo "usage: $0 pg16|pg17|pg18|assertions" >&2
        exit 2
        ;;
    esac
    rm -rf "$prefix"
    "${install[@]}" >&2
    touch "$prefix/complete"
fi
echo "$prefix/bin/pg_config"
