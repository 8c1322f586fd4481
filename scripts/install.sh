#!/usr/bin/env bash
# Usage: install.sh LIBRARY VERSION PKGLIBDIR SHAREDIR
# Copies the extension into a server's folders.
set -euo pipefail
shopt -s nullglob

library=$1
version=$2
libraries=$3
extensions=$4/extension

install -D -m 755 "$library" "$libraries/hyperbit.so"
install -D -m 644 sql/hyperbit.sql "$extensions/hyperbit--$version.sql"
install -m 644 hyperbit.control sql/hyperbit--*--*.sql "$extensions"
echo "Installed hyperbit $version in $libraries and $extensions"
