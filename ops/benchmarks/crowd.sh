# shellcheck shell=bash
# What three nodes and etcd spend on 100, 1,000 and 10,000 tenants that each have one small file.

# One interval of the inventory.
readonly IDLE_SECONDS=${IDLE_SECONDS:-180}

ticks() { awk '{ print $14 + $15 }' "/proc/${pids[1]:?}/stat"; }
plans() { metric "$(http_of node1.log)" surety_plans_total; }

need etcd:etcd-server
start_cluster "$CHECKOUT/cluster-config/three-nodes.toml"
wait_until_healthy
made=0
for tenants in 100 1000 10000; do
    surety-bench tenants "$SURETY_ADMIN_KEY" $((tenants - made))
    made=$tenants
    wait_until_healthy
    until surety admin status --json | grep -q '"settled":true'; do sleep 1; done
    measure "status-$tenants" surety admin status
    echo "$tenants tenants"
    echo "  admin status: $(median "status-$tenants") s, $(calls surety admin status) calls to etcd;" \
        "a scrape: $(calls plans) calls"
    plans_before=$(plans) calls_before=$(etcd_calls) ticks_before=$(ticks)
    sleep "$IDLE_SECONDS"
    echo "  an idle node: $(calc %.2f "100 * ($(ticks) - $ticks_before) / $(getconf CLK_TCK) / $IDLE_SECONDS")% of a core," \
        "$(calc %.1f "($(etcd_calls) - $calls_before) / 3 / $IDLE_SECONDS") calls to etcd a second," \
        "$(($(plans) - plans_before)) plans, $(node_pid=${pids[1]} node_peak)"
done
stop_cluster
