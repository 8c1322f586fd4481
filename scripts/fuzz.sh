#!/usr/bin/env bash
# Usage: fuzz.sh [TARGET...]
# Runs the fuzz targets, each for $FUZZ_SECONDS or ten minutes, starting from the golden vectors.
set -euo pipefail

tools=$(realpath -m "${CARGO_TARGET_DIR:-target}/tools")
PATH=$PATH:$tools/bin
command -v cargo-fuzz >/dev/null || cargo install --locked --root "$tools" cargo-fuzz

# seed TARGET HEX
seed() {
    mkdir -p "fuzz/corpus/$1"
    basenc --decode --base16 <<<"${2^^}" >"fuzz/corpus/$1/seed-$(cksum <<<"$2" | cut -d' ' -f1)"
}
previous=01110c00
while read -r _ _ _ _ bytes; do
    seed stored_format "$bytes"
    seed worker_state "$(printf %04x $((${#bytes} / 2)))$bytes$previous"
    previous=$bytes
done < <(grep -v '^#' core/tests/golden/sketches.tsv)
seed stored_sample "$(cat core/tests/golden/sample.hex)"
for bytes in 118b7f 128b7f8895a3f5af28cafe 13ab7f016344b4c0 14247f1b2d3e4f; do
    seed pghll_import "$bytes"
done
while read -r _ _ _ bytes stored; do
    seed datasketches_import "$bytes"
    seed stored_format "$stored"
done < <(grep -v '^#' core/tests/golden/datasketches.tsv)

(($#)) || set -- stored_format worker_state pghll_import datasketches_import stored_sample
for target in "$@"; do
    # The core has no unsafe code, so overflow checks and assertions do without a sanitizer, and
    # without a nightly compiler.
    cargo fuzz run --sanitizer none --release --debug-assertions "$target" -- \
        -max_total_time="${FUZZ_SECONDS:-600}" -timeout=10 -rss_limit_mb=1024 -print_final_stats=1
done
