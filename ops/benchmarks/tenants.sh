# shellcheck shell=bash
# A thousand tenants on one node, and one tenant's reads beside another's load.

# reads LABEL   Times 20 reads of 1 MiB by the first tenant.
reads() {
    for _ in $(seq 20); do
        /usr/bin/time --append --output "results/$1" --format %e surety get --home tenant1 small - >/dev/null
    done
    echo "  a read of 1 MiB $1: median $(median "$1" 1) s, worst $(sort -n "results/$1" | tail -n 1) s"
}

# beside LABEL COUNT COMMAND   Times the reads while COUNT loops of the shell command run.
beside() {
    local loops=() loop
    touch busy
    for loop in $(seq "$2"); do
        (while [[ -e busy ]]; do LOOP=$loop bash -c "$3" >/dev/null; done) &
        loops+=($!)
    done
    reads "$1"
    rm busy
    wait "${loops[@]}"
}

new_vault
for tenant in $(seq 1000); do
    new_tenant "tenant$tenant"
    noise "$((tenant == 1 ? 1024 : 100))K" | surety put --home "tenant$tenant" - small >/dev/null
done
surety admin scrub --wait >/dev/null
echo "1,000 tenants of 100 KiB on one node"
echo "  the node's peak: $(node_peak)"
noise 1G | surety put - large >/dev/null
reads alone
beside "beside another tenant's audits" 4 'surety audit'
# shellcheck disable=SC2016
beside "beside another tenant's puts" 8 'head -c 64M /dev/urandom | surety put - "flood$LOOP"'
echo "  the node's peak with those: $(node_peak)"
