# shellcheck shell=bash
# The S3 gateway beside Garage and MinIO, taking turns. Each syncs what it is given, and listens on loopback only.

need rclone:rclone strace:strace
# shellcheck source=ops/stores.sh
source "$CHECKOUT/ops/stores.sh"
readonly STORES=(surety garage minio)
readonly REMOTE=":s3,provider=Other,region=us-east-1,endpoint='$URL',access_key_id=$KEY,secret_access_key=$SECRET:bench"
copy=(env -u AWS_CA_BUNDLE rclone copy --quiet --config /dev/null --s3-no-check-bucket)

start_surety() {
    new_vault
    SURETY_S3_ACCESS_KEY=$KEY SURETY_S3_SECRET_KEY=$SECRET surety s3 --listen "$HOST:3900" >store.log 2>&1 &
    gateway_pid=$!
}

# one_by_one LABEL   Notes the seconds of each put.
one_by_one() {
    "${s3[@]}" --write-out '%{time_total}\n' --upload-file 'small/[0000-1999]' "$URL/bench/" >seconds
    head -n 100 seconds >>"results/$1-first"
    sed -n 1001,1100p seconds >>"results/$1-later"
}

count_syncs() {
    strace -f -c -o syncs -e trace=fsync,fdatasync,syncfs -p "$gateway_pid" -p "${node_pid:?}" 2>strace.log &
    wait_until "strace has attached" awk 'END { exit NR < 2 }' strace.log
    "${s3[@]}" --upload-file 'small/[0000-0999]' "$URL/bench/"
    kill -INT $! && { wait $! || true; }
    echo "Syncs of gateway and node for each of 1,000 small puts, with settling: $(awk '/total/ { printf "%.1f", $4 / 1000 }' syncs)"
}

restic_to_garage() {
    local restic=(env AWS_ACCESS_KEY_ID="$KEY" AWS_SECRET_ACCESS_KEY="$SECRET" AWS_DEFAULT_REGION=us-east-1 RESTIC_PASSWORD=benchmark
        restic --quiet --no-cache --repo "s3:$URL/bench")
    "${restic[@]}" init >/dev/null
    measure_synced restic "${restic[@]}" backup large/file
}

mkdir large small
noise 1G >large/file
noise 8000K | (cd small && split --bytes 4K --numeric-suffixes --suffix-length 4 - '')
for _ in $(seq "$RUNS"); do
    for store in "${STORES[@]}"; do
        warm large
        on_new "$store" measure_synced "$store-parts" "${copy[@]}" large "$REMOTE"
        for transfers in 4 32; do
            on_new "$store" measure_synced "$store-$transfers" "${copy[@]}" --transfers "$transfers" small "$REMOTE"
        done
        on_new "$store" one_by_one "$store"
    done
    warm large
    on_new garage restic_to_garage
    new_vault
    warm large
    measure_synced native surety put large/file file
done

# row TITLE LABEL
row() { echo "$1: $(for store in "${STORES[@]}"; do printf '%s %s s; ' "$store" "$(median "$store-$2")"; done)"; }
echo "Medians of $RUNS runs; $(garage --version | cut -d' ' -f1-2), $(minio --version | head -n 1 | cut -d' ' -f1-3), $(rclone --version | head -n 1)"
row "1 GiB by rclone, multipart" parts
row "2,000 objects of 4 KiB by rclone, 4 at a time" 4
row "the same, 32 at a time" 32
row "one small put after another, the first 100" first
row "the same, after 1,000" later
echo "1 GiB by restic to Garage: $(median restic) s; by surety put: $(median native) s"
on_new surety count_syncs
