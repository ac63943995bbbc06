# shellcheck shell=bash
# The steps of a contract, with a claim for 64 damaged blocks of a vault of 256 MiB.

# The keys whose secrets are 1 and 2, and the first one's address.
provider_key=0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798
tenant_key=02c6047f9441ed7d6d3045406e95c07cd85c778e4b8cef3ca7abac09b95c709ee5
address=tb1qw508d6qejxtdg4y5r3zarvary0c5xw7kxpjzsx

# step PARTY COMMAND [ARGUMENT...]
step() { measure "$2" surety --home "$1" escrow "$2" deal "${@:3}" --json; }
text() { grep -aoP -m1 "\"$1\":\"\\K[^\"]+" output | head -n 1; }

new_vault
rm -rf home
surety admin tenant add tagged 2>/dev/null | surety init --invite - --public-tags >/dev/null 2>&1
noise 256M | surety put - file >/dev/null
surety key export --role public 2>/dev/null | surety init --home third --recover - >/dev/null
for party in provider home arbiter; do surety --home $party escrow key >$party.card 2>/dev/null; done
measure check-tags surety admin tenant check-tags tagged
for _ in $(seq "$RUNS"); do
    rm -f deal
    step provider offer --vault tagged --tenant home.card --arbiter arbiter.card --wallet-key $provider_key --deposit 1btc --price 100sat
    step home accept --arbiter arbiter.card --wallet-key $tenant_key --address $address
    step arbiter attest
    surety-bench pay "$(text address)" 100000000 >transaction
    step provider deposit transaction
    surety admin scrub --wait >/dev/null
    damage 64 65536
    measure audit surety audit --home third --receipt receipt --contract deal
    step home claim receipt
    step home status
    surety-bench pay $address 6400 >transaction
    step provider pay transaction
    confirmed=$(text txid)
    step provider appeal --now 3d
    step arbiter rule --now 3d --confirmed "$confirmed"
    step provider refund --now 3d --to $address --fee-rate 2
done
echo "Medians of $RUNS runs; the transcript has $(size "$(wc -c <deal)")"
for label in check-tags offer accept attest deposit audit claim status pay appeal rule refund; do echo "  $label: $(cost $label)"; done
