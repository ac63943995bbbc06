# shellcheck shell=bash
# The S3 gateway beside Garage and MinIO, taking turns. Each syncs what it is given, and listens on loopback only.

need curl:curl rclone:rclone strace:strace
need_conda restic restic=0.18
need_conda stores garage minio-server
readonly HOST=127.$((RANDOM % 250 + 1)).$((RANDOM % 250 + 1)).1 KEY=GK0123456789abcdef01234567 STORES=(surety garage minio)
SECRET=$(noise 32 | sha256sum | cut -c-64)
readonly URL=http://$HOST:3900 SECRET
readonly REMOTE=":s3,provider=Other,region=us-east-1,endpoint='$URL',access_key_id=$KEY,secret_access_key=$SECRET:bench"
s3=(curl --no-progress-meter --fail --aws-sigv4 aws:amz:us-east-1:s3 --user "$KEY:$SECRET"
    --header x-amz-content-sha256:UNSIGNED-PAYLOAD)
copy=(env -u AWS_CA_BUNDLE rclone copy --quiet --config /dev/null --s3-no-check-bucket)

start_surety() {
    new_vault
    SURETY_S3_ACCESS_KEY=$KEY SURETY_S3_SECRET_KEY=$SECRET surety s3 --listen "$HOST:3900" >store.log 2>&1 &
    gateway_pid=$!
}

start_minio() {
    MINIO_ROOT_USER=$KEY MINIO_ROOT_PASSWORD=$SECRET MINIO_UPDATE=off MINIO_CALLHOME_ENABLE=off MINIO_BROWSER=off \
        minio server --quiet --certs-dir store/certs --address "$HOST:3900" store/data >store.log 2>&1 &
    gateway_pid=$!
}

start_garage() {
    export GARAGE_CONFIG_FILE=$PWD/store/garage.toml
    cat >"$GARAGE_CONFIG_FILE" <<END
metadata_dir = "$PWD/store/meta"
data_dir = "$PWD/store/data"
metadata_fsync = true
data_fsync = true
replication_factor = 1
rpc_bind_addr = "$HOST:3901"
rpc_public_addr = "$HOST:3901"
rpc_secret = "$SECRET"
[s3_api]
s3_region = "us-east-1"
api_bind_addr = "$HOST:3900"
END
    garage server >store.log 2>&1 &
    gateway_pid=$!
    wait_until "Garage answers" garage status
    {
        garage layout assign --zone here --capacity 100G "$(garage node id --quiet | cut -d@ -f1)"
        garage layout apply --version 1
        garage key import --yes "$KEY" "$SECRET"
        garage key allow --create-bucket "$KEY"
    } >>store.log 2>&1
}

# on_new STORE COMMAND...   Runs the command while an empty bucket is served.
on_new() {
    rm -rf store && mkdir store
    "start_$1"
    wait_until "$1 has made a bucket" "${s3[@]}" --request PUT "$URL/bench"
    "${@:2}"
    kill "$gateway_pid" && { wait "$gateway_pid" || true; }
    gateway_pid=
    stop_node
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
