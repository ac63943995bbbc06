# shellcheck shell=bash
# Sourced by the scripts beside it: installs the tools that are missing, and says which.

readonly RUST_VERSION=1.95.0

as_root() {
    if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi
}

# need COMMAND:PACKAGE...   Installs the Debian package of each command, or file, that is not there.
need() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || [[ $pair == /* && -e ${pair%%:*} ]] || missing+=("${pair#*:}")
    done
    [[ ${#missing[@]} -eq 0 ]] && return
    if ! command -v apt-get >/dev/null; then
        echo "Missing: ${missing[*]} (as Debian names them). Install them and run this again." >&2
        return 1
    fi
    echo "Installing: ${missing[*]}" >&2
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

rust_is_recent() {
    local found
    found=$(rustc --version 2>/dev/null | cut -d' ' -f2) || return 1
    command -v cargo >/dev/null && printf '%s\n' "$RUST_VERSION" "$found" | sort --check=quiet --version-sort
}

# A C compiler, make and m4 for GMP, protoc for the etcd client, and a Rust that is recent enough.
# An older Rust stays the machine's default.
need_rust() {
    need cc:build-essential make:make m4:m4 protoc:protobuf-compiler
    if [[ $(command -v protoc) == /usr/bin/* ]]; then
        need /usr/include/google/protobuf/descriptor.proto:libprotobuf-dev
    fi
    rust_is_recent && return
    export PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
    rust_is_recent && return
    echo "Installing: Rust $RUST_VERSION, with rustup" >&2
    if command -v rustup >/dev/null; then
        rustup toolchain install "$RUST_VERSION" --profile minimal >&2
    else
        need curl:curl update-ca-certificates:ca-certificates
        curl --proto '=https' -sSf https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --profile minimal --default-toolchain "$RUST_VERSION" >&2
    fi
    export RUSTUP_TOOLCHAIN=$RUST_VERSION
}

# need_python PACKAGE...   Puts an environment with these packages from PyPI first on the PATH.
need_python() {
    local home=$PWD/target/python
    need python3:python3
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
    "$home/bin/python3" -m pip --version >/dev/null 2>&1 || python3 -m venv --clear "$home"
    export PATH=$home/bin:$PATH
    [[ $(python3 -m pip list --format freeze 2>/dev/null | grep -cE "^($(IFS='|' && echo "$*"))==") -eq $# ]] && return
    echo "Installing: $*, in target/python" >&2
    python3 -m pip install --quiet --disable-pip-version-check "$@" >&2
}

# need_conda NAME PACKAGE...   Puts an environment with these packages from conda-forge first on the PATH.
need_conda() {
    local home=${CHECKOUT:-$PWD}/target/conda/$1
    if [[ ! -d $home/bin ]]; then
        if ! command -v micromamba >/dev/null; then
            echo "Missing: micromamba, which installs ${*:2} from conda-forge. Install it and run this again." >&2
            return 1
        fi
        echo "Installing: ${*:2}, in target/conda" >&2
        micromamba create --yes --quiet --prefix "$home" --override-channels --channel conda-forge "${@:2}" >&2
    fi
    export PATH=$home/bin:$PATH
}

compose() {
    if docker compose version >/dev/null 2>&1; then docker compose "$@"; else docker-compose "$@"; fi
}

# wait_until WHAT COMMAND...   For up to three minutes.
wait_until() {
    local deadline=$((SECONDS + 180))
    until "${@:2}" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || { echo "error: gave up waiting until $1" >&2 && return 1; }
        sleep 0.5
    done
}
