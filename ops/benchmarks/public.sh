# shellcheck shell=bash
# What public tags cost.

noise 256M >file
for _ in $(seq "$RUNS"); do
    new_vault
    measure plain surety put file file
    new_vault
    rm -rf home third
    surety admin tenant add tagged 2>/dev/null | surety init --invite - --public-tags >/dev/null 2>&1
    measure tagged surety put file file
    measure private surety audit --json
    surety key export --role public 2>/dev/null | surety init --home third --recover - >/dev/null
    measure quick surety audit --home third --quick --json
    expect blocks_checked 460
    measure full surety audit --home third --json
    surety admin scrub --wait >/dev/null
    damage 64 65536
    measure receipt surety audit --receipt receipt --json
    expect damage_bits 64
    measure verify surety receipt verify receipt
done
echo "256 MiB; medians of $RUNS runs"
echo "  put: $(cost plain); with public tags: $(cost tagged), $(calc %.0f "2^28 / 1e6 / $(median tagged)") MB/s"
for audit in private quick full; do echo "  $audit audit: $(cost $audit), $(traffic $audit)"; done
echo "  with 64 damaged blocks and a receipt: $(cost receipt); $(size "$(wc -c <receipt)"), verified in $(median verify) s"
