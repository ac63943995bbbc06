# shellcheck shell=bash
# A vault with 100 scopes whose keys were rotated nine times, beside a plain one with the same files, taking turns.
# The owner's first audit after a machine's backup is an adoption: it also takes those blocks into its sketch.

# fill HOME SCOPED   Makes 100 append keys, and has each store 5 MiB.
fill() {
    local number only=()
    new_tenant "$1"
    for number in $(seq 100); do
        if $2; then only=(--only "machine-$number"); fi
        surety key export --home "$1" --role append --label "machine-$number" "${only[@]}" --output "$1-$number.kit" >/dev/null 2>&1
    done
    for number in $(seq 100); do
        if $2 && ((number > 1 && number % 10 == 1)); then measure rotate surety key rotate --json --home "$1"; fi
        surety init --home "$1-$number" --recover "$1-$number.kit" >/dev/null 2>&1
        noise 5M | surety backup - --home "$1-$number" --name "machine-$number/set" >/dev/null
    done
    surety audit --home "$1" >/dev/null
}

new_vault
fill plain false
fill scoped true
for _ in $(seq "$RUNS"); do
    noise 256M >file
    for home in plain scoped; do
        warm file && measure "backup-$home" surety backup --json --home "$home-100" file --name machine-100/file
        measure "adoption-$home" surety audit --json --home "$home"
        measure "audit-$home" surety audit --json --home "$home"
    done
done
for kind in backup adoption audit; do
    echo "${kind^}: plain $(median "$kind-plain") s, $(traffic "$kind-plain"); 100 scopes and 10 epochs $(median "$kind-scoped") s, $(traffic "$kind-scoped")"
done
echo "A rotation for 101 keys: $(median rotate) s, $(traffic rotate)"
