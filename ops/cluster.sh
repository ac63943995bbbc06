# shellcheck shell=bash
# Sourced after node.sh: etcd and three nodes on loopback, in the current folder.

pids=()

# start_member NUMBER CONFIG OPTION...
start_member() {
    local number=$1 config=$2
    shift 2
    : >"node$number.log"
    surety serve --config "$config" --data "node$number" --listen 127.0.0.1:0 --http 127.0.0.1:0 \
        --etcd "$etcd_url" "$@" >>"node$number.log" 2>&1 &
    pids[number]=$!
    wait_for_node "$!" "node$number.log"
}

# start_cluster CONFIG   It starts again with the data of last time, if there is any.
start_cluster() {
    # An address of its own, because an installed etcd may have these ports on 127.0.0.1.
    [[ -s etcd.host ]] || echo "127.$((RANDOM % 250 + 1)).$((RANDOM % 256)).$((RANDOM % 250 + 1))" >etcd.host
    local peer number
    etcd_url=http://$(<etcd.host):23790 peer=http://$(<etcd.host):23800
    etcd --data-dir etcd --listen-client-urls "$etcd_url" --advertise-client-urls "$etcd_url" --listen-peer-urls "$peer" \
        --initial-advertise-peer-urls "$peer" --initial-cluster "default=$peer" --auto-compaction-retention 1h >etcd.log 2>&1 &
    pids[0]=$!
    export SURETY_ADMIN_KEY=$PWD/node1/admin.key
    start_member 1 "$1" --init
    for number in 2 3; do
        [[ -s ticket$number ]] || surety admin node add >"ticket$number" 2>/dev/null
        start_member "$number" "$1" --join "ticket$number"
    done
}

wait_until_healthy() {
    until surety admin status --json | grep -q '"healthy":true'; do sleep 0.2; done
}

stop_cluster() {
    local number
    for number in 4 3 2 1 0; do
        if [[ -n ${pids[number]:-} ]] && kill "${pids[number]}" 2>/dev/null; then wait "${pids[number]}" || true; fi
    done
    pids=()
}
