# shellcheck shell=bash
# A disk image and a SQLite file under random updates, beside restic and borg; and a restore after a year of nights.

need borg:borgbackup sqlite3:sqlite3
need_conda restic restic=0.18
export RESTIC_PASSWORD=benchmark RESTIC_REPOSITORY=$PWD/restic RESTIC_CACHE_DIR=$PWD/restic-cache
export BORG_PASSPHRASE=benchmark BORG_REPO=$PWD/borg BORG_BASE_DIR=$PWD/borg-cache

# The bytes that a tool's store takes.
stored() { if [[ $1 == surety ]]; then bytes_in '*.blk'; else du -sB1 "$1/data" | cut -f1; fi; }

# back_up FILE LABEL   With each tool, noting by how much its store grows.
back_up() {
    local tool before
    for tool in surety restic borg; do
        before=$(stored $tool)
        warm "$1"
        case $tool in
        surety) measure_synced "$tool-$2" surety backup --json "$1" --name "$1" --image ;;
        restic) measure_synced "$tool-$2" restic backup --quiet "$1" ;;
        borg) measure_synced "$tool-$2" borg create "::$2-$RANDOM" "$1" ;;
        esac
        if [[ $tool == surety ]]; then surety admin scrub --wait >/dev/null; fi
        echo $(($(stored $tool) - before)) >>"results/$tool-$2-growth"
    done
}

# nights FILE COMMAND...   The command changes the file before each backup but the first.
nights() {
    local tool
    new_vault
    rm -rf restic restic-cache borg borg-cache
    restic init --quiet >/dev/null
    borg init --encryption repokey 2>/dev/null
    back_up "$1" first
    for _ in $(seq "$RUNS"); do
        "${@:2}"
        back_up "$1" "$1"
    done
    surety compare "$1" "$1" >/dev/null
    for tool in surety restic borg; do
        echo "  $tool: $(cost "$tool-$1"), and its store grows by $(size "$(median "$tool-$1-growth")")"
    done
    echo "  surety: $(traffic "surety-$1"); its record is $(calc %.2f "100 * $(du -sB1 home/images | cut -f1) / $(stat -c %s "$1")")% of the file"
}

# restore LABEL
restore() {
    surety admin scrub --wait >/dev/null
    for _ in $(seq "$RUNS"); do
        evict node
        measure_synced "$1" surety get --json disk out
        cmp disk out
        rm out
    done
    echo "  $1: $(median "$1") s, $(traffic "$1")"
}

echo "Medians of $RUNS runs; $(restic version | cut -d' ' -f1-2), $(borg --version)"
noise 512M >disk
echo "500 overwrites of 4 KiB in 512 MiB"
nights disk surety-bench overwrite 500 disk

sqlite3 database "CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER, note TEXT);
    INSERT INTO accounts SELECT value, 0, hex(randomblob(100)) FROM generate_series(1, 2000000)"
echo "1,000 rows updated at random in a SQLite file of $(size "$(stat -c %s database)")"
nights database sqlite3 database "UPDATE accounts SET balance = balance + 1, note = hex(randomblob(100))
    WHERE id IN (SELECT abs(random()) % 2000000 + 1 FROM generate_series(1, 1000))"

echo "Restoring 512 MiB, fresh and after 365 nights of 500 overwrites"
new_vault
surety backup disk --name disk --image >/dev/null
restore fresh
for _ in $(seq 365); do
    surety-bench overwrite 500 disk
    surety backup disk --name disk --image >/dev/null
done
restore scattered
measure prune surety forget --keep-last 7 --force --prune --json
expect images_flushed 1
echo "  the prune: $(cost prune), $(traffic prune)"
restore flushed
