# shellcheck shell=bash
# The S3 gateway: large objects beside `surety put` and `get`, small puts, and a long listing.

need curl:curl rclone:rclone
export SURETY_S3_ACCESS_KEY=access SURETY_S3_SECRET_KEY=secret
s3=(curl --no-progress-meter --fail --aws-sigv4 aws:amz:us-east-1:s3 --user access:secret
    --header x-amz-content-sha256:UNSIGNED-PAYLOAD)

start_gateway() {
    : >gateway.log
    surety s3 --listen 127.0.0.1:0 >>gateway.log 2>&1 &
    gateway_pid=$!
    wait_for_node "$gateway_pid" gateway.log
    url=$(grep -m1 -oP '^listening on \K.*' gateway.log)
    remote=":s3,provider=Other,endpoint='$url',access_key_id=access,secret_access_key=secret:bench"
    "${s3[@]}" --request PUT "$url/bench"
}

# stop_gateway LABEL   Notes its peak memory.
stop_gateway() {
    awk '/VmHWM/ { print 0, $2 }' "/proc/$gateway_pid/status" >>"results/$1"
    kill "$gateway_pid" && wait "$gateway_pid"
    gateway_pid=
}

share() { echo "$(median "$1") s, $(calc %.0f "100 * $(median "$2") / $(median "$1")")% of the rate"; }

noise 1G >file
for _ in $(seq "$RUNS"); do
    new_vault
    measure native-put surety put file file
    measure native-get surety get file out
    rm out
    new_vault && start_gateway
    measure put "${s3[@]}" --upload-file file "$url/bench/file"
    measure get "${s3[@]}" --output out "$url/bench/file"
    cmp file out && rm out
    stop_gateway large
    new_vault && start_gateway
    # Without those checks and with parts of 8 MiB, it sends what the AWS tools would.
    measure parts env -u AWS_CA_BUNDLE rclone copyto --quiet --s3-disable-checksum --ignore-checksum \
        --s3-chunk-size 8M --s3-upload-concurrency 10 file "$remote/file"
    stop_gateway multipart
    new_vault && start_gateway
    rm -rf small && mkdir small
    noise 80000K | (cd small && split --bytes 4K --numeric-suffixes --suffix-length 5 - '')
    measure small "${s3[@]}" --parallel --parallel-max 64 --upload-file 'small/[00000-19999]' "$url/bench/"
    stop_gateway many
    measure status surety status --json
    expect files 20000
done
echo "1 GiB; medians of $RUNS runs"
echo "  surety put: $(median native-put) s; PUT: $(share put native-put); multipart by rclone: $(share parts native-put)"
echo "  surety get: $(median native-get) s; GET: $(share get native-get)"
echo "  the gateway's peak: $(peak large), and $(peak multipart) for the multipart upload"
echo "20,000 puts of 4 KiB from 64 connections: $(calc %.0f "20000 / $(median small)") a second, in $(field commit) commits; $(peak many)"

new_vault && start_gateway
noise 10G >file
"${s3[@]}" --upload-file file "$url/bench/file"
"${s3[@]}" "$url/bench/file" | cmp - file
stop_gateway huge
echo "One object of 10 GiB, put and got: $(peak huge)"
new_vault && start_gateway
for part in $(seq 16); do noise "$((part % 2 ? 20 : 200))M" >"mixed$part"; done
"${s3[@]}" --parallel --upload-file 'mixed[1-16]' "$url/bench/"
"${s3[@]}" --parallel --output 'mixed#1' "$url/bench/mixed[1-16]"
stop_gateway mixed
rm file mixed*
echo "16 objects of 20 and 200 MiB at once, put and got: $(peak mixed)"

new_vault
for folder in $(seq 1000); do mkdir -p "tree/$folder" && (cd "tree/$folder" && touch {000..999}); done
surety put tree million >/dev/null
start_gateway
for page in $(seq 50); do
    for query in "list-type=2" "delimiter=%2F&list-type=2"; do
        "${s3[@]}" --output page --write-out '%{time_total}\n' "$url/million?$query&start-after=$((page * 19))" >>"results/${query%%=*}"
    done
done
stop_gateway listing
for kind in list-type:keys delimiter:prefixes; do
    echo "A page of ${kind#*:}, of a million keys: median $(median "${kind%:*}") s, worst $(sort -n "results/${kind%:*}" | tail -n 1) s"
done
