# Shared by the scripts in this directory, which run from the top of the source tree.
# shellcheck shell=sh

die() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

# Installs those of the named Debian packages that are missing.
need_packages() {
    missing=
    for package; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    sudo=
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || die "as root, run: apt-get install$missing"
        sudo=sudo
    fi
    echo "Installing$missing"
    $sudo apt-get -qq update || echo "Going on with the package lists at hand" >&2
    # shellcheck disable=SC2086 # A list of words.
    $sudo env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends $missing >/dev/null
}

# private_apt DIRECTORY PROGRAM ARGUMENT...
# An apt with lists of its own, so that the system gains no foreign architecture or release. If the
# directory has a sources.list, that stands in for the system's sources.
private_apt() (
    home=$1 program=$2
    shift 2
    mkdir -p "$home/lists/partial"
    if [ -e "$home/sources.list" ]; then
        set -- -o Dir::Etc::SourceList="$home/sources.list" -o Dir::Etc::SourceParts=/dev/null "$@"
    fi
    cd "$home" || exit
    "$program" -o Dir::State::Lists="$home/lists" -o Dir::State::Status=/dev/null -o Dir::Cache="$home" \
        -o APT::Architectures::=amd64 -o APT::Architectures::=i386 \
        -o APT::Sandbox::User="$(id -un)" "$@"
)

# Prints a string from the [package] table of Cargo.toml.
manifest() {
    sed -n "/^\[package\]/,/^\[/s/^$1 = \"\(.*\)\"/\1/p" Cargo.toml
}

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export target
