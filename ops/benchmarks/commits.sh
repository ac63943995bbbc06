# shellcheck shell=bash
# What parity costs over 10,000 small commits.

# commit   Puts a file of one block, and adds the traffic to `moved`.
commit() {
    ((++commits))
    [[ $(noise 60000 | surety put - "small/$commits" --json) =~ \"bytes_sent\":([0-9]+),\"bytes_received\":([0-9]+) ]]
    ((moved += BASH_REMATCH[1] + BASH_REMATCH[2]))
}

new_vault
commits=0 moved=0
while ((commits < 100)); do commit; done
written=$((moved / commits))
new_vault
surety parity 25 >/dev/null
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
