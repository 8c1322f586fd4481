#!/usr/bin/env bash
# Usage: misuse.sh CARGO_OPTION...
# Each program in pg/tests/misuse must compile as it is. With `--cfg misuse` it must fail to, with the
# error that its first line names.
set -euo pipefail

output=${CARGO_TARGET_DIR:-target}/misuse
library=$(cargo build --quiet --message-format json "$@" | grep -o '[^"]*/libpg-[0-9a-f]*\.rlib')
compile() {
    rustc --edition 2024 --crate-type lib --emit metadata --out-dir "$output" --cap-lints allow \
        -L "dependency=${library%/*}" --extern "pg=$library" "$@"
}

for program in pg/tests/misuse/*.rs; do
    compile "$program"
    expected=$(sed -n '1s|^// ||p' "$program")
    if errors=$(compile --cfg misuse "$program" 2>&1) || [[ $errors != *"${expected:?}"* ]]; then
        printf 'FAILED  %s should give "%s"\n%s\n' "$program" "$expected" "$errors"
        exit 1
    fi
    echo "ok      $program"
done
