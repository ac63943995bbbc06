# shellcheck shell=bash
# The settings of the papers' own tables.

# A block of 8 KiB holds 8,108 bytes of a file.
new_vault --block-size 8KiB --delta 707
noise $((500000 * 8108)) | surety put - file >/dev/null
for _ in $(seq "$RUNS"); do
    damage_without_parity 707 8192
    measure recover surety audit --json
    expect repaired_by_client 707
done
echo "707 of $(field blocks_checked) blocks of 8 KiB, found and mended by the client; medians of $RUNS runs"
echo "  $(cost recover), $(traffic recover)"

new_vault --block-size 2KiB
noise 1G | surety put - file >/dev/null
for _ in $(seq "$RUNS"); do
    measure sample surety audit --quick --json
    expect blocks_checked 460
done
echo "A challenge of 460 blocks of 2 KiB, out of 1 GiB; medians of $RUNS runs"
echo "  $(median sample) s, $(median sample 4) bytes received, $(median sample 5) sent"
