# shellcheck shell=bash
# Sizes that one machine cannot hold: made-up files and batches in the real code, and nodes in the simulator.

for files in 1000000 10000000 100000000; do
    costs=$(surety-bench synthetic index $files)
    read -r index change folder <<<"$costs"
    echo "$files files: $(size "$index") of pages; $(size "$change") new after one change; $(size "$folder") to list a folder"
done
for tebibytes in 10 102 1024; do
    costs=$(surety-bench synthetic control $tebibytes)
    read -r ranges rows head milliseconds <<<"$costs"
    echo "$tebibytes TiB: $ranges live ranges; $(size "$rows") of rows; a checkpoint's head of $(size "$head");" \
        "$milliseconds ms for a small commit's head"
done
for nodes in 7 20 200; do
    echo "$nodes simulated nodes, and 20 faults"
    "$CHECKOUT/ops/simulate" --crowd $nodes --faults 20 | grep -E 'to grow|replicas on|idle node'
done
