# shellcheck shell=bash
# A vault whose keys were rotated nine times, with 100 append keys, beside a plain one, taking turns.

# fill HOME ROTATES   Stores ten files of 50 MiB, and makes 100 keys.
fill() {
    local number
    new_tenant "$1"
    for number in $(seq 100); do surety key export --home "$1" --role append --label "machine-$number" >/dev/null 2>&1; done
    for number in $(seq 10); do
        if $2 && ((number > 1)); then measure rotate surety key rotate --json --home "$1"; fi
        noise 50M | surety backup - --home "$1" --name "set-$number" >/dev/null
    done
}

new_vault
fill plain false
fill rotated true
for _ in $(seq "$RUNS"); do
    noise 256M >file
    for home in plain rotated; do
        warm file && measure "backup-$home" surety backup --json --home "$home" file --name file
        measure "audit-$home" surety audit --json --home "$home"
    done
done
for kind in backup audit; do
    echo "${kind^}: plain $(median "$kind-plain") s, $(traffic "$kind-plain"); 10 epochs $(median "$kind-rotated") s, $(traffic "$kind-rotated")"
done
echo "A rotation for 101 keys: $(median rotate) s, $(traffic rotate)"
