# shellcheck shell=bash
# The work on each block, by criterion, and the sizes of an update tree and of a FlexList proof.

(cd "$CHECKOUT" && cargo bench --quiet --locked --package surety --package surety-bench --bench kernels --bench sizes)
