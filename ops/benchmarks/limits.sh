# shellcheck shell=bash
# Surety beside what it cannot be faster than: a bare QUIC stream, and reading the node's files.

read_blocks=(bash -c "find node -name '*.blk' -print0 | xargs -0 -n1 -P$(nproc) sh -c 'dd if=\$0 of=/dev/null bs=2M iflag=direct status=none'")

noise 1G >file
for _ in $(seq "$RUNS"); do
    surety-bench stream --milliseconds 0 >>results/stream
    warm file
    measure write dd if=file of=out bs=2M oflag=direct conv=fsync
    measure copy dd if=out of=copy bs=2M iflag=direct oflag=direct conv=fsync
    rm out copy
    new_vault
    warm file
    measure put surety put file file
    measure get surety get file out
    rm out
    surety admin scrub --wait >/dev/null
    evict node && measure audit surety audit
    evict node && measure read "${read_blocks[@]}"
done
echo "1 GiB; medians of $RUNS runs"
echo "  a bare stream: $(calc %.3f "2^30 / 1e6 / $(median stream)") s; a direct write with fsync: $(median write) s"
echo "  a direct copy from the disk to itself, with fsync: $(median copy) s"
echo "  put: $(median put) s; get: $(median get) s"
echo "  from a cold cache, a full audit: $(median audit) s; reading the same files directly: $(median read) s"
