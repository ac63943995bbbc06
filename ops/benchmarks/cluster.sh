# shellcheck shell=bash
# Three replicas: the rate of a put, the pause when a node dies, and the limit on moves.

need etcd:etcd-server
config=$CHECKOUT/cluster-config/three-nodes.toml
noise 1G >file
for _ in $(seq "$RUNS"); do
    new_vault
    measure single surety put file file
    stop_node
    rm -rf node node[123] etcd ticket[23]
    start_cluster "$config" && wait_until_healthy && new_tenant home
    measure replicated surety put file file
    stop_cluster
done
awk -v one="$(median single 1)" -v three="$(median replicated 1)" -v runs="$RUNS" 'BEGIN {
    printf "A put of 1 GiB; medians of %d runs\n  one node %.2f s, three replicas %.2f s: %.2f of the rate\n", runs, one, three, one / three }'

# The client's node dies under a put, of which the next 8 MiB and the commit are timed.
start_cluster "$config"
for victim in 1 2 3; do
    wait_until_healthy
    { noise 40M && kill -9 "${pids[victim]:?}" && date +%s.%N >killed && noise 8M; } | surety put - stream >/dev/null
    awk -v now="$(date +%s.%N)" '{ printf "%.2f\n", now - $1 }' killed >>results/resume
    wait "${pids[victim]:?}" || true
    start_member "$victim" "$config"
done 2>/dev/null
echo "  from the death of each node in turn to the end of the put under way: $(xargs <results/resume) s"
wait_until_healthy

# A fourth node takes over its share of the replicas, at 20 MiB/s.
surety admin node add >ticket4 2>/dev/null
started=$EPOCHREALTIME
start_member 4 "$config" --join ticket4 --move-rate 20MiB
surety admin node drain 1 >/dev/null
until surety admin node list --json | grep -q '"drained"'; do sleep 0.2; done
awk -v mib="$(find node4 -name '*.blk' -printf '%s\n' | awk '{ sum += $1 } END { print sum / 2^20 }')" \
    -v from="$started" -v to="$EPOCHREALTIME" \
    'BEGIN { printf "  with --move-rate 20MiB, a new node took %.0f MiB in %.1f s: %.1f MiB/s\n", mib, to - from, mib / (to - from) }'
stop_cluster
