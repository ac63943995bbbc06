# shellcheck shell=bash
# An unchanged backup, diff, find and the mount beside restic, taking turns; and the memory for a million files.

need fusermount3:fuse3
need_conda restic restic=0.18
export RESTIC_PASSWORD=benchmark RESTIC_REPOSITORY=$PWD/restic RESTIC_CACHE_DIR=$PWD/restic-cache

# read_mount TOOL FOLDER   Reads the newest snapshot through a new mount.
read_mount() {
    mkdir -p mnt
    "$1" mount mnt >/dev/null 2>&1 &
    wait_until "it is mounted" test -d "mnt/$2"
    measure "$1-mount" bash -c "set -o pipefail; tar -c -C 'mnt/$2' . | wc -c"
    mount_peak=$(awk '/VmHWM/ { printf "%.0f MiB", $2 / 1024 }' "/proc/$!/status")
    if [[ -d tree ]]; then diff -r tree "mnt/$2"; fi
    fusermount3 -u mnt
    wait $!
}

# row TITLE LABEL
row() {
    echo "$1: surety $(median "surety-$2") s; restic $(median "restic-$2") s; $(calc %.1f "$(median "restic-$2") / $(median "surety-$2")") times as fast"
}

source_tree
new_vault
restic init --quiet >/dev/null
for night in $(seq 10); do
    find tree -type f | awk "NR % 100 == $night" | while read -r file; do echo "$night" >>"$file"; done
    surety backup tree --name tree >/dev/null
    restic backup --quiet tree
done
read -r -a theirs < <(restic snapshots --json | grep -oP '"short_id":"\K\w+' | xargs)
for _ in $(seq "$RUNS"); do
    measure surety-diff surety diff tree@1 tree@10
    measure restic-diff restic diff "${theirs[0]}" "${theirs[9]}"
    measure surety-find surety find 'README*'
    measure restic-find restic find 'README*'
done
for _ in $(seq "$RUNS"); do
    measure surety-again surety backup tree --name tree
    measure restic-again restic backup --quiet tree
    read_mount restic snapshots/latest/tree
    read_mount surety tree/latest
done
echo "Medians of $RUNS runs; $(restic version | cut -d' ' -f1-2)"
row "an unchanged backup" again
row "diff" diff
row "find in 10 snapshots" find
row "read the tree through the mount" mount

rm -r tree
new_vault
small_files many 1 1000
measure backup surety backup many --name many
touch many/new
measure again surety backup many --name many
measure diff surety diff many@1 many@2
measure find surety find '*'
measure restore surety restore many out
measure resume surety restore many out --delete
measure forget surety forget --keep-last 1 --prune
rm results/surety-mount
read_mount surety many/latest
for label in backup again diff find restore resume forget; do echo "a million files, $label: $(cost $label)"; done
echo "a million files, through the mount: $(median surety-mount) s, $mount_peak"
