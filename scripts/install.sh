#!/usr/bin/env bash
# Usage: install.sh LIBRARY VERSION DESTDIR
# Copies the extension into the folders of the server of $PG_CONFIG.
set -euo pipefail
shopt -s nullglob

library=$1
version=$2
libraries=$3$("$PG_CONFIG" --pkglibdir)
extensions=$3$("$PG_CONFIG" --sharedir)/extension

install -D -m 755 "$library" "$libraries/hyperbit.so"
install -D -m 644 sql/hyperbit.sql "$extensions/hyperbit--$version.sql"
install -m 644 hyperbit.control sql/hyperbit--*--*.sql "$extensions"
echo "Installed hyperbit $version in $libraries and $extensions"
