#!/usr/bin/env bash
# Usage: package.sh LIBRARY MAJOR VERSION
# Builds a Debian package, and a tarball to unpack at /. Both use the folders of Debian's and
# apt.postgresql.org's servers, whichever server's headers the library was built with.
set -euo pipefail
umask 022

built=$1
major=$2
version=$3
name=postgresql-$major-hyperbit
architecture=$(dpkg --print-architecture)
output=$(realpath -m "${CARGO_TARGET_DIR:-target}/dist")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/$name

library=$root/usr/lib/postgresql/$major/lib/hyperbit.so
scripts/install.sh "$built" "$version" "${library%/*}" "$root/usr/share/postgresql/$major" >/dev/null
strip --strip-unneeded "$library"
chmod 644 "$library"
install -D -m 644 LICENSE "$root/usr/share/doc/$name/copyright"
cp -r README.md docs "$root/usr/share/doc/$name"

mkdir -p "$output"
tarball=$output/hyperbit-$version-pg$major-$architecture.tar.gz
# Files only, so that unpacking leaves the modes of existing folders alone.
(cd "$root" && find . -type f -printf '%P\n' | sort | tar -czf "$tarball" --owner=0 --group=0 -T -)

# The library's other symbols are the server's, which dpkg-shlibdeps would warn of.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps --warnings=0 -O "$library")
size=$(du -sk "$root" | cut -f1)
mkdir "$root/DEBIAN"
cat >"$root/DEBIAN/control" <<EOF
Package: $name
Version: $version-1
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The hyperbit authors} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: postgresql-$major (>= $major.1), ${libraries#shlibs:Depends=}
Section: database
Priority: optional
Description: approximate COUNT DISTINCT for PostgreSQL $major
 Counts distinct values inside ordinary queries, stores small sketches that
 roll up into any period, and gives the planner measured distinct counts.
EOF
dpkg-deb --root-owner-group --build "$root" "$output/${name}_$version-1_$architecture.deb" >/dev/null
ls "$output/${name}_$version-1_$architecture.deb" "$tarball"
