# shellcheck shell=bash
# Surety beside restic, borg and par2, taking turns.

need borg:borgbackup par2:par2
need_conda restic restic=0.18
export RESTIC_PASSWORD=benchmark RESTIC_REPOSITORY=$PWD/restic RESTIC_CACHE_DIR=$PWD/restic-cache
export BORG_PASSPHRASE=benchmark BORG_REPO=$PWD/borg BORG_BASE_DIR=$PWD/borg-cache

# store PATH   Each tool stores it in a new repository.
store() {
    new_vault
    rm -rf restic restic-cache borg borg-cache
    restic init --quiet >/dev/null
    borg init --encryption repokey 2>/dev/null
    back_up "$1" "put-$1"
    # Reshaping the parity is part of a put's cost, though nobody waits for it.
    awk -v more="$(reshaping)" 'END { $1 += more; print }' "results/surety-put-$1" >>"results/surety-all-$1"
}

# back_up PATH LABEL
back_up() {
    warm "$1"
    measure_synced "surety-$2" surety put --json "$1" "$1"
    warm "$1"
    measure_synced "restic-$2" restic backup --quiet "$1"
    warm "$1"
    measure_synced "borg-$2" borg create "::$2" "$1"
}

# restore PATH   Outputs stay until the end: ext4 is slow to make files where it has just deleted some.
restore() {
    local out=out/$1-$run
    mkdir -p "$out"/{surety,restic,borg}
    evict node restic borg
    measure_synced "surety-get-$1" surety get --json "$1" "$out/surety/$1"
    measure_synced "restic-get-$1" restic restore --quiet latest --target "$out/restic"
    measure_synced "borg-get-$1" env -C "$out/borg" borg extract "::put-$1"
    for tool in surety restic borg; do diff -r "$1" "$out/$tool/$1"; done
    if [[ -f $1 ]]; then rm -r "$out"; fi
}

# row TITLE OURS THEIRS...
row() {
    local label fastest=
    echo "$1"
    echo "  surety: $(cost "$2"), $(size $(($(median "$2" 3) * 512))) written locally, $(traffic "$2")"
    for label in "${@:3}"; do
        echo "  ${label%%-*}: $(cost "$label"), $(size $(($(median "$label" 3) * 512))) written locally"
        fastest=$(printf '%s\n' "$(median "$label")" ${fastest:+"$fastest"} | sort -n | head -n 1)
    done
    echo "  $(calc %.2f "$fastest / $(median "$2")") times as fast as the faster peer"
}

noise 1G >file
source_tree
for run in $(seq "$RUNS"); do
    store tree
    stored="surety $(size "$(bytes_in '*.blk')"), restic $(size "$(du -sB1 restic/data | cut -f1)"), borg $(size "$(du -sB1 borg/data | cut -f1)")"
    back_up tree again
    restore tree
done
for run in $(seq "$RUNS"); do
    store file
    put_memory=$(node_peak)
    restore file
    evict node restic borg
    measure surety-verify surety audit --json
    measure restic-verify restic check --quiet --read-data
    measure borg-verify borg check --verify-data
    damage 64 65536
    evict node
    measure surety-server surety audit --json
    expect repaired_by_server 64
    memory=$(node_peak)
    damage_without_parity 64 65536
    evict node
    measure surety-client surety audit --json
    expect repaired_by_client 64
done
# As many recovery blocks as Surety's sketch has cells.
par2 create -q -q -s65536 -c320 -n1 file.par2 file >/dev/null
for run in $(seq "$RUNS"); do
    surety-bench flip 64 65536 file
    evict file*
    measure par2-mend par2 repair -q -q file.par2
    rm file.1
done

echo "Medians of $RUNS runs; $(restic version | cut -d' ' -f1-2), $(borg --version), $(par2 --version | head -n 1)"
row "put 1 GiB" surety-all-file {restic,borg}-put-file
row "get it" {surety,restic,borg}-get-file
row "put the tree" surety-all-tree {restic,borg}-put-tree
row "put it again" {surety,restic,borg}-again
row "get the tree" {surety,restic,borg}-get-tree
row "verify 1 GiB" {surety,restic,borg}-verify
row "mend 64 blocks, by the server" surety-server par2-mend
row "mend 64 blocks, by the client" surety-client par2-mend
echo "The tree's blocks take: $stored"
echo "The node's peak: $put_memory after the large put, and $memory after mending"
