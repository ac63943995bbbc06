# shellcheck shell=bash
# What parity costs: in a large put, beside par2, and after a loss.

need par2:par2

noise 1G >file
for _ in $(seq "$RUNS"); do
    new_vault
    warm file
    measure plain surety put file file --json
    new_vault
    surety parity 25 >/dev/null
    warm file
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
