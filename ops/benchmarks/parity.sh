# shellcheck shell=bash
# What parity costs: in a large put, beside par2; after a loss; and over 10,000 small commits.

need par2:par2

# parity_vault PERCENT
parity_vault() { new_vault && surety parity "$1" >/dev/null; }

noise 1G >file
for _ in $(seq "$RUNS"); do
    new_vault
    measure plain surety put file file --json
    parity_vault 25
    measure parity surety put file file --json
    measure quick surety audit --quick --json
    checked=$(field blocks_checked)
    measure full surety audit --json
    measure status surety status --json
    stored=$(field used_bytes)
    rm -f home/*.sketch
    damage_without_parity 1024 65536
    measure mend surety audit --json
    expect lost_blocks 0
done
measure par2 par2 create -q -r25 file.par2 file
rm ./*.par2
echo "1 GiB; medians of $RUNS runs, and one of par2"
echo "  put: $(cost plain); with 25% parity: $(cost parity), $(calc %.2f "$(median parity) / $(median plain)") times as long"
echo "  it sends $(size "$(median parity 5)") and stores $(calc %.3f "$stored / 2^30") GiB"
echo "  par2 create -r25: $(cost par2), $(calc %.1f "$(median par2) / $(median parity)") times as long as the put"
echo "  quick audit of $checked blocks: $(cost quick), $(traffic quick)"
echo "  full audit: $(cost full), $(traffic full)"
echo "  audit that mends 5% from parity alone: $(cost mend), $(traffic mend)"

# commit   Puts a file of one block, and adds the traffic to `moved`.
commit() {
    [[ $(noise 60000 | surety put - "small/$((++commits))" --json) =~ \"bytes_sent\":([0-9]+),\"bytes_received\":([0-9]+) ]]
    ((moved += BASH_REMATCH[1] + BASH_REMATCH[2]))
}

new_vault
commits=0 moved=0
while ((commits < 100)); do commit; done
written=$((moved / commits))
parity_vault 25
commits=0 moved=0 spent=0
echo "Commits of one block, which move $(size $written) each without parity"
for goal in 10 40 156 625 2500 10000; do
    started=$EPOCHREALTIME before=$commits
    while ((commits < goal)); do commit; done
    spent=$(calc %.0f "($EPOCHREALTIME - $started) * 1000 / ($goal - $before)")
    measure "quick-$goal" surety audit --quick --json
    checked=$(field blocks_checked) levels=$(field levels)
    measure status surety status --json
    echo "  after $goal: $(calc %.1f "$moved / $goal / $written") times as much moved, $spent ms each;" \
        "$(calc %.0f "100 * $(field parity_blocks) / $(field data_blocks)")% parity in $levels levels, $(size "$(field used_bytes)");" \
        "quick audit of $checked in $(field blocks) blocks: $(median "quick-$goal") s, $(traffic "quick-$goal")"
done
