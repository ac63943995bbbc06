# shellcheck shell=bash
# Ten times the bytes, and ten times the files.

parity() { echo "parity is $(calc %.1f "100 * $(bytes_in '*.iblt') / $(bytes_in '*.blk')")% of the blocks"; }

# life LABEL PATH   Stores, restores and audits PATH in a new vault.
life() {
    new_vault
    measure "put-$1" surety put "$2" data
    echo "  put: $(cost "put-$1"), and $(reshaping) s of reshaping; $(parity)"
    measure "get-$1" surety get data "out-$1"
    diff -r "$2" "out-$1"
    if [[ -f $2 ]]; then rm "out-$1"; fi
    measure "audit-$1" surety audit --json
    for run in $(seq "$RUNS"); do measure "quick-$1" surety audit --quick --json; done
    echo "  get: $(cost "get-$1")"
    for work in audit quick; do echo "  $work: $(cost "$work-$1"), $(traffic "$work-$1")"; done
    for run in $(seq "$RUNS"); do
        noise 1K >small
        measure "small-$1" surety put small "small-$run"
    done
    echo "  then put 1 KiB: $(cost "small-$1"), $(size "$(($(median "small-$1" 3) * 512))") written locally"
    echo "  the node's peak: $(node_peak)"
}

echo "One run each, but medians of $RUNS for the quick audit and the small put"
for gib in 1 10; do
    echo "One file of $gib GiB"
    noise "${gib}G" >file
    life "$gib" file
done
echo "The same on one shard, where it fills five leaves or more"
stop_node
rm -rf node
start_node --shards 1
new_tenant home
measure crowded surety put file data
echo "  put: $(cost crowded), and $(reshaping) s of reshaping; $(parity)"
echo "  the node's peak: $(node_peak)"
rm file

first=1
for folders in 100 1000; do
    small_files tree "$first" "$folders"
    first=$((folders + 1))
    echo "$((folders * 1000)) files of 100 bytes"
    life "$folders" tree
done
