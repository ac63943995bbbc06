# shellcheck shell=bash
# Sourced by the scripts beside it: a built `surety`, a scratch folder, and a node in it.

# Puts `surety` on the PATH: the one that SURETY_BIN names, or a release build of this checkout.
# Arguments go to `cargo build`.
# shellcheck disable=SC2120
need_surety() {
    if [[ -z ${SURETY_BIN:-} ]]; then
        need_rust
        echo "Building Surety. The first time takes a few minutes." >&2
        cargo build --release --locked --package surety "$@"
        SURETY_BIN=${CARGO_TARGET_DIR:-target}/release/surety
    fi
    PATH=$(dirname "$(realpath "$SURETY_BIN")"):$PATH
}

# Goes into a new folder, which is removed, and its node stopped, when the script ends.
enter_scratch() {
    scratch=$(mktemp -d)
    trap leave_scratch EXIT
    cd "$scratch" || return
    unset SURETY_NODE
    export SURETY_HOME=$scratch/home SURETY_ADMIN_KEY=$scratch/node/admin.key
}

leave_scratch() {
    stop_node
    if [[ -n ${scratch:-} ]]; then cd / && chmod -R u+rwX "$scratch" && rm -rf "$scratch"; fi
}

readonly SERVE=(surety serve --data node --init --listen 127.0.0.1:0 --http 127.0.0.1:0)

# start_node [OPTION...]
# shellcheck disable=SC2120
start_node() {
    : >node.log
    "${SERVE[@]}" "$@" >>node.log 2>&1 &
    node_pid=$!
    wait_for_node "$node_pid" node.log
}

# wait_for_node PID LOG
wait_for_node() {
    until grep -q '^listening' "$2"; do
        if ! kill -0 "$1" 2>/dev/null; then
            cat "$2" >&2
            return 1
        fi
        sleep 0.05
    done
}

stop_node() {
    if [[ -n ${node_pid:-} ]]; then
        kill "$node_pid" 2>/dev/null || true
        wait "$node_pid" || true
    fi
    node_pid=
}
