#!/usr/bin/env bash
# Usage: with-server.sh COMMAND...
# Runs a command whose psql reaches a new, private server on which the extension is available.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source scripts/lib.sh

install_privately
start_server main
connect_to main
"$@"
