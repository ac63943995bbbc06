# shellcheck shell=bash
# A link with round trips of 50 ms that loses 0.5% of the packets each way.

echo "A bare stream, as MB/s and the percentage of packets lost; medians of $RUNS runs"
for path in "--milliseconds 0 --seconds 2" "--seconds 6" "--megabits 100 --seconds 6" "--megabits 100 --loss 0 --seconds 6"; do
    echo "  $path"
    for controller in surety cubic new-reno bbr; do
        # shellcheck disable=SC2086
        for _ in $(seq "$RUNS"); do surety-bench stream --controller "$controller" $path; done >results/stream
        echo "    $controller: $(median stream) MB/s, $(median stream 2)%"
    done
done

noise 256M >file
source_tree
for run in $(seq "$RUNS"); do
    new_vault
    start_relay
    for path in file tree; do
        measure "put-$path" surety put --json "$path" "$path"
        measure "get-$path" surety get --json "$path" "$path-$run"
        diff -r "$path" "$path-$run"
    done
    measure audit surety audit --json
    stop_relay
done
echo "Through the relay: a file of 256 MiB, and the tree; medians of $RUNS runs"
for work in {put,get}-{file,tree} audit; do echo "  $work: $(cost "$work"), $(traffic "$work")"; done
