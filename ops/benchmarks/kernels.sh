# shellcheck shell=bash
# The work on each block, by criterion, and the size of a range tree.

(cd "$CHECKOUT" && cargo bench --quiet --locked --package surety --package surety-bench --bench kernels --bench ranges)
