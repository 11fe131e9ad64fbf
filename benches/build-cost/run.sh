#!/usr/bin/env bash
# Prints the CPU time and the size of a release build of main.rs, once its dependencies are built.
set -euo pipefail
cd "$(dirname "$0")"
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-../../target/build-cost}
TIMEFORMAT='%U %S'

for cache in "" moka larder; do
    cargo build --quiet --release --features "$cache"
    touch main.rs
    times=$({ time cargo build --quiet --release --features "$cache"; } 2>&1)
    echo "${cache:-none} $times $(wc -c <"$CARGO_TARGET_DIR/release/build-cost")"
done | awk '
    NR == 1 { cpu = $2 + $3; bytes = $4; next }
    { printf "%-6s adds %5.1f s of CPU time and %.2f MB\n", $1, $2 + $3 - cpu, ($4 - bytes) / 1e6 }'
