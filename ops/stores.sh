# shellcheck shell=bash
# Sourced by benchmarks: Garage and MinIO. Each syncs what it is given, and listens on loopback only.

need curl:curl
need_conda restic restic=0.18
need_conda stores garage minio-server
HOST=127.$((RANDOM % 250 + 1)).$((RANDOM % 250 + 1)).1 KEY=GK0123456789abcdef01234567
SECRET=$(noise 32 | sha256sum | cut -c-64)
URL=http://$HOST:3900
s3=(curl --no-progress-meter --fail --aws-sigv4 aws:amz:us-east-1:s3 --user "$KEY:$SECRET"
    --header x-amz-content-sha256:UNSIGNED-PAYLOAD)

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
