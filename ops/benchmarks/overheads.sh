# shellcheck shell=bash
# Small tenants' sketches, prunes that make many holes, and the calls to etcd for one request.

new_vault
made=0
for tenants in 2 20 200; do
    for ((; made < tenants; made++)); do
        new_tenant home
        noise 1M | surety put - file >/dev/null
    done
    surety admin scrub --wait >/dev/null
    echo "$tenants tenants of 1 MiB: sketches of $(calc %.2f "$(bytes_in '*.iblt') / $(bytes_in '*.blk')") times their blocks"
done

for parts in 1 10 100; do
    new_vault --block-size 1KiB
    for part in $(seq $parts); do
        rm -rf tree && mkdir tree
        noise $((4100 * 3100)) | split --bytes 3100 -d -a 4 --additional-suffix .keep - tree/
        noise $((4100 * 2000)) | split --bytes 2000 -d -a 4 --additional-suffix .tmp - tree/
        surety put tree "part$part" >/dev/null
        rm tree/*.tmp
        surety put tree "part$part" >/dev/null
    done
    before=$(bytes_in '*.blk')
    measure "holes-$parts" surety prune --keep-last 1
    echo "A prune of every second one of $((parts * 8200)) files: $(cost "holes-$parts");" \
        "blocks from $(size "$before") to $(size "$(bytes_in '*.blk')")"
done
stop_node

need etcd:etcd-server
start_cluster "$CHECKOUT/cluster-config/three-nodes.toml"
wait_until_healthy
new_tenant home
noise 1K | surety put - file >/dev/null
echo "A listing, which is a connection and one request: $(calls surety ls) calls to etcd"
stop_cluster
