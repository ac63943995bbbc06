# shellcheck shell=bash
# What a prune, a new device, a home and a small commit cost as a vault grows.

home_bytes() { du -sBK "$1"/cache-* "$1/pages" 2>/dev/null | awk '{ sum += $1 } END { print sum * 1024 }'; }

new_vault
first=1
for folders in 2 20 200; do
    small_files tree "$first" "$folders"
    first=$((folders + 1))
    surety put tree data >/dev/null
    noise 100 | surety put - data/1/x000 >/dev/null
    measure "large-$folders" surety prune --keep-last 1 --json
    for _ in $(seq "$RUNS"); do
        noise 100 | surety put - data/1/x000 >/dev/null
        measure "prune-$folders" surety prune --keep-last 1 --json
        expect versions_dropped 1
    done
    rm -rf fresh
    surety key export --role read 2>/dev/null | surety init --home fresh --recover - >/dev/null 2>&1
    measure "ls-$folders" surety ls --home fresh data/2 --json
    echo "$((folders * 1000)) files of 100 bytes"
    echo "  the prune after they were put: $(cost "large-$folders"), $(traffic "large-$folders")"
    echo "  a prune after one has changed: $(cost "prune-$folders"), $(traffic "prune-$folders")," \
        "$(size "$(($(median "prune-$folders" 3) * 512))") written locally"
    echo "  a new device lists a folder of 1,000: $(cost "ls-$folders"), $(traffic "ls-$folders")"
    echo "  caches: the writer's $(size "$(home_bytes home)"), the new device's $(size "$(home_bytes fresh)")"
done

new_vault
made=0
for commits in 100 1000 10000; do
    surety-bench commits home $((commits - made))
    surety admin scrub --wait >/dev/null
    for run in $(seq 21); do
        noise 1K >small
        measure "commit-$commits" surety put small "timed/$commits/$run"
    done
    made=$((commits + 21))
    echo "A put of 1 KiB after $commits commits: $(cost "commit-$commits")"
done
surety rm -r small >/dev/null
surety prune --keep-last 1 >/dev/null
echo "Tombstones once those are pruned: $(metric "$(http_of node.log)" surety_tombstones)"
