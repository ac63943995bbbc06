# shellcheck shell=bash
# The audits of Dynamic Accountable Storage as n, δ and β vary, beside its Theorem 2. It draws docs/audits.svg.

need gnuplot:gnuplot-nox
echo "Blocks of 1 KiB on one shard; medians of $RUNS runs. Each audit: ms, KiB read by the node, KiB received"
echo "delta beta n bound | challenge | ClientAudit | ServerAudit | full audit's ms"
for setting in "16 2048" "16 16384" "64 16384" "256 16384"; do
    read -r delta beta <<<"$setting"
    stop_node
    rm -rf node
    start_node --shards 1
    new_tenant home --block-size 1KiB --delta "$delta" --beta "$beta"
    stored=0
    for n in 1000 10000 100000 1000000; do
        # A block of 1 KiB holds 940 bytes of a file.
        noise $(((n - stored) * 940)) | surety put - "up-to-$n" >/dev/null
        stored=$n
        surety admin scrub --wait >/dev/null
        rm -f results/*
        for _ in $(seq "$RUNS"); do
            # Half of δ, since δ keys of a small table now and then fail to peel.
            surety-bench audits home "${node_pid:?}" $((delta / 2)) >lines
            while read -r audit figures; do echo "$figures" >>"results/$audit"; done <lines
            measure full surety audit --json
        done
        row="$delta $beta $n $(calc %.0f "$delta^2 * ($n > $beta ? log($n / $beta) / log(2) : 0) + $delta * $beta")"
        for audit in challenge client server; do
            row+=" $(median $audit) $(($(median $audit 2) / 1024)) $(calc %.1f "$(median $audit 3) / 1024")"
        done
        echo "$row $(calc %.0f "$(median full) * 1000")" | tee -a table
    done
    printf '\n\n' >>table
done
gnuplot -e "set output '$CHECKOUT/docs/audits.svg'" "$CHECKOUT/ops/benchmarks/audits.gnuplot"
