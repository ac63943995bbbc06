# shellcheck shell=bash
# The sketch challenge of 10 GiB beside a full audit: at rest, just after a write, and with parity.

# challenge LABEL
challenge() {
    local before
    evict node
    before=$(node_bytes_read)
    measure "$1" surety audit --sketch --json
    grep -q '"agrees"' output
    echo $(($(node_bytes_read) - before)) >>"results/$1-read"
}

# row TITLE LABEL
row() {
    echo "$1: $(median "$2") s, 1/$(calc %.0f "$(median full) / $(median "$2")") of that; the node read $(size "$(median "$2-read")"); $(traffic "$2")"
}

new_vault
noise 10G | surety put - file >/dev/null
surety admin scrub --wait >/dev/null
for _ in $(seq "$RUNS"); do
    challenge rest
    evict node
    measure full surety audit --json
done
for run in $(seq "$RUNS"); do
    noise 64M | surety put - "more-$run" >/dev/null
    challenge written
done
surety parity 10 >/dev/null
surety admin scrub --wait >/dev/null
for _ in $(seq "$RUNS"); do challenge parity; done
echo "A full audit of 10 GiB: $(median full) s; medians of $RUNS runs, with the node's files out of the cache"
row "the challenge at rest" rest
row "just after a put of 64 MiB" written
row "with 10% parity" parity
