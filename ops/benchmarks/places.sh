# shellcheck shell=bash
# A vault with no server beside restic and borg, on a disk and in Garage, taking turns. And a copy to a second vault.

need borg:borgbackup
# shellcheck source=ops/stores.sh
source "$CHECKOUT/ops/stores.sh"
export RESTIC_PASSWORD=benchmark RESTIC_CACHE_DIR=$PWD/restic-cache
export BORG_PASSPHRASE=benchmark BORG_REPO=$PWD/borg BORG_BASE_DIR=$PWD/borg-cache
export AWS_ACCESS_KEY_ID=$KEY AWS_SECRET_ACCESS_KEY=$SECRET AWS_ENDPOINT_URL=$URL AWS_DEFAULT_REGION=us-east-1

# new_local HOME FOLDER [OPTION...]
new_local() {
    rm -rf "$1" "$2"
    surety init --home "$1" --local "${@:2}" >/dev/null 2>&1
}

on_a_disk() {
    new_local home vault
    new_local second-home second
    rm -rf restic restic-cache borg borg-cache
    restic init --quiet --repo restic >/dev/null
    borg init --encryption repokey 2>/dev/null
    warm file && measure_synced surety-disk surety backup --json file --name file
    warm file && measure_synced restic-disk restic backup --quiet --repo restic file
    warm file && measure_synced borg-disk borg create ::file file
    rm -rf restic borg
    measure_synced copy surety copy --to second-home
    measure again surety copy --json --to second-home
    again_bytes=$(field copy_bytes_sent)
    rm -rf vault second
}

# counted LABEL COMMAND...   Measures it, and notes the requests that Garage has logged meanwhile.
counted() {
    local before
    before=$(grep -cE ' (GET|PUT|POST|HEAD|DELETE) ' store.log)
    measure_synced "$@"
    echo $(($(grep -cE ' (GET|PUT|POST|HEAD|DELETE) ' store.log) - before)) >>"results/$1-requests"
}

surety_in_garage() {
    new_local home vault --blocks s3://bench/surety
    warm file && counted surety-to surety backup --json file --name file
    evict store/data && counted surety-from surety restore --json file out
    cmp file out && rm out
}

restic_in_garage() {
    rm -rf restic-cache
    restic init --quiet --repo "s3:$URL/bench" >/dev/null
    warm file && counted restic-to restic backup --quiet --repo "s3:$URL/bench" file
    evict store/data && counted restic-from restic restore --quiet --repo "s3:$URL/bench" latest --target out
    cmp file out/file && rm -r out
}

noise 1G >file
for _ in $(seq "$RUNS"); do
    on_a_disk
    on_new garage surety_in_garage
    on_new garage restic_in_garage
done

echo "Medians of $RUNS runs with 1 GiB; $(restic version | cut -d' ' -f1-2), $(borg --version), $(garage --version | cut -d' ' -f1-2)"
faster=$({ median restic-disk && median borg-disk; } | sort -n | head -n 1)
echo "To a disk: surety $(cost surety-disk); restic $(cost restic-disk); borg $(cost borg-disk)"
echo "  $(calc %.2f "$faster / $(median surety-disk)") times as fast as the faster peer"
for way in to from; do
    echo "${way^} Garage: surety $(cost "surety-$way"), $(median "surety-$way-requests") requests;" \
        "restic $(cost "restic-$way"), $(median "restic-$way-requests") requests"
    echo "  $(calc %.2f "$(median "restic-$way") / $(median "surety-$way")") times as fast"
done
echo "A copy to a second disk: $(cost copy); again with nothing new: $(cost again), $(size "$again_bytes") sent"
