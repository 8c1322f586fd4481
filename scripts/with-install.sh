#!/usr/bin/env bash
# Usage: with-install.sh [--as VARIABLE] COMMAND...
# Runs a command with $BINDIR, or another variable, naming the programs of a private copy of
# PostgreSQL in which the extension is installed.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source scripts/lib.sh

install_privately
if [[ $1 == --as ]]; then
    export "$2=$BINDIR"
    shift 2
fi
"$@"
