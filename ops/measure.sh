# shellcheck shell=bash
# Sourced after node.sh: what the benchmarks have in common. They work in the current folder.

readonly RUNS=${RUNS:-5} CHECKOUT=$PWD

# measure LABEL COMMAND...   Adds a row to the label's file. Its columns are 1: seconds, 2: peak KiB,
# 3: sectors written, and, of a `surety --json`, 4: bytes received and 5: bytes sent.
measure() {
    local label=$1 started
    shift
    sync
    started=$EPOCHREALTIME
    /usr/bin/time --output usage --format '%M %O' "$@" >output 2>errors || { cat output errors >&2 && return 1; }
    echo "$(calc %.3f "$EPOCHREALTIME - $started") $(<usage) $(field bytes_received) $(field bytes_sent)" >>"results/$label"
}

# measure_synced LABEL COMMAND...   The same, and the time includes a sync.
# shellcheck disable=SC2016
measure_synced() { measure "$1" bash -c '"$@" && sync' - "${@:2}"; }

# evict FOLDER...   Drops their files from the page cache.
evict() { sync && find "$@" -type f -exec dd if={} iflag=nocache count=0 status=none \;; }

# warm PATH   Reads it into the page cache, which a virtual machine may have trimmed meanwhile.
warm() { find "$1" -type f -exec cat {} + >/dev/null; }

# field NAME   A number in the JSON that the last measured command printed, or 0.
field() { grep -aoP -m1 "\"$1\":\\K\\d+" output || echo 0; }

# expect NAME NUMBER   Fails unless the last measured command printed that.
expect() { [[ $(field "$1") == "$2" ]] || { echo "error: $1 is not $2 in $(<output)" >&2 && return 1; }; }

# calc FORMAT EXPRESSION
calc() { awk "BEGIN { printf \"$1\", ($2) }"; }

# median LABEL [COLUMN]
median() { cut -d' ' -f"${2:-1}" "results/$1" | sort -n | awk '{ v[NR] = $1 } END { print v[int((NR + 1) / 2)] }'; }
peak() { cut -d' ' -f2 "results/$1" | sort -n | tail -n 1 | awk '{ printf "%.0f MiB", $1 / 1024 }'; }
node_peak() { awk '/VmHWM/ { printf "%.0f MiB", $2 / 1024 }' "/proc/${node_pid:?}/status"; }
node_bytes_read() { awk '/^rchar/ { print $2 }' "/proc/${node_pid:?}/io"; }
cost() { echo "$(median "$1") s, $(peak "$1")"; }
size() { numfmt --to=iec-i --suffix=B "$1"; }
traffic() { echo "$(size "$(median "$1" 4)") received, $(size "$(median "$1" 5)") sent"; }
noise() { head -c "$1" /dev/urandom; }

# bytes_in PATTERN   The disk space of the node's files with such a name.
bytes_in() { find node -name "$1" -printf '%b\n' | awk '{ sum += $1 } END { printf "%.0f", sum * 512 }'; }

# new_vault [TENANT OPTION...]
# shellcheck disable=SC2120
new_vault() {
    stop_node
    rm -rf node home
    export SURETY_ADMIN_KEY=$PWD/node/admin.key
    start_node
    new_tenant home "$@"
}

# new_tenant HOME [TENANT OPTION...]
new_tenant() {
    rm -rf "$1"
    surety admin tenant add "$1-$RANDOM" "${@:2}" 2>/dev/null | surety init --home "$1" --invite - >/dev/null 2>&1
}

# Brings the parity to rest, and prints the seconds that the node has spent on that since it started.
reshaping() {
    surety admin scrub --wait >/dev/null
    calc %.3f "$(metric "$(http_of node.log)" surety_parity_upkeep_seconds_sum)"
}

# http_of LOG   The address of a node's status page.
http_of() { grep -m1 -oP '^listening.*http://\K[\d.]+:\d+' "$1"; }

# metric ADDRESS PATTERN   The sum of the samples there whose lines start so.
metric() {
    (exec 3<>"/dev/tcp/${1/:/\/}" && printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3 && cat <&3) |
        awk -v pattern="^$2" '$0 ~ pattern { sum += $NF } END { printf "%.15g", sum }'
}

etcd_calls() { metric "$(<etcd.host):23790" 'grpc_server_started_total.*etcdserverpb.KV'; }

# calls COMMAND...   The fewest calls to etcd in three runs, since background jobs add some.
calls() {
    local before
    for _ in 1 2 3; do
        before=$(etcd_calls)
        "$@" >/dev/null
        echo $(($(etcd_calls) - before))
    done | sort -n | head -n 1
}

# damage BLOCKS BLOCK_BYTES   Flips a bit in that many of the node's blocks.
damage() { find node -name '*.blk' -exec surety-bench flip "$1" "$2" {} +; }

# Takes the parity away, so that only a client can mend. Damage must come before the node rebuilds it.
damage_without_parity() {
    stop_node
    find node -name '*.iblt' -delete
    damage "$@"
    start_node
}

# Makes `tree`: 15,000 files of the sources of Surety's dependencies.
source_tree() {
    (cd "$CHECKOUT" && cargo vendor --quiet --locked "$OLDPWD/tree" >/dev/null)
    find tree -type f | LC_ALL=C sort | tail -n +15001 | xargs --no-run-if-empty --delimiter '\n' rm
    find tree -type d -empty -delete
    echo "The tree has $(find tree -type f | wc -l) files and $(size "$(du -sb tree | cut -f1)")"
}

# small_files FOLDER FIRST LAST   Makes the numbered folders in it, each with 1,000 files of 100 bytes.
small_files() {
    local number
    for number in $(seq "$2" "$3"); do
        mkdir -p "$1/$number"
        noise 100000 | (cd "$1/$number" && split --bytes 100 --numeric-suffixes --suffix-length 3)
    done
}

# Sends the following commands through a link with round trips of 50 ms that loses 0.5% each way.
start_relay() {
    : >relay.log
    surety-bench relay "$(grep -m1 -oP '^listening\D*\K[\d.]+:\d+' node.log)" >>relay.log &
    relay_pid=$!
    until [[ -s relay.log ]]; do kill -0 "$relay_pid" && sleep 0.05; done
    SURETY_NODE=$(<relay.log)
    export SURETY_NODE
}

stop_relay() {
    if [[ -n ${relay_pid:-} ]] && kill "$relay_pid"; then wait "$relay_pid" || true; fi
    unset relay_pid SURETY_NODE
}
