# Debian's rustc-web, with its i386 standard library and the library's source, for 32-bit builds.
# It is unpacked under target/ and never installed, because it would displace a rustup toolchain.
# shellcheck shell=sh

debian_rust=${target:?source common.sh first}/debian-rust

# Prints the dependencies of a package that start with a prefix.
rust_dependency() {
    private_apt "$debian_rust.apt" apt-cache depends "$1" 2>/dev/null |
        sed -n "s/^ *Depends: \($2.*\)/\1/p"
}

# Returns 1 if this release of Debian has no rustc-web. Any other failure ends the script.
unpack_debian_rust() {
    mkdir -p "$target"
    (
        # The guest tests and check-i686 may both get here at once.
        flock 9
        [ ! -d "$debian_rust" ] || exit 0
        apt=$debian_rust.apt
        rm -rf "$apt"
        private_apt "$apt" apt-get -qq update || echo "Going on with the package lists at hand" >&2
        runtime=$(rust_dependency libstd-rust-web-dev libstd-rust-web-)
        [ -n "$runtime" ] || exit 3
        llvm=$(rust_dependency "$runtime" libllvm)
        echo "Fetching Debian's rustc-web" >&2
        # shellcheck disable=SC2046 # A list of words.
        need_packages $(rust_dependency "$llvm" lib) || exit
        private_apt "$apt" apt-get -qq download rustc-web rust-web-src "$runtime" "$llvm" \
            libstd-rust-web-dev libstd-rust-web-dev:i386 || exit
        for deb in "$apt"/*.deb; do
            dpkg-deb -x "$deb" "$apt/tree" || exit
        done
        mv "$apt/tree" "$debian_rust" && rm -r "$apt"
    ) 9>"$debian_rust.lock" || case $? in
        3) return 1 ;;
        *) die "cannot fetch Debian's rustc-web" ;;
        esac
}

# Has cargo use that compiler from here on.
use_debian_rust() {
    LD_LIBRARY_PATH=$debian_rust/usr/lib/$(gcc -print-multiarch)
    export LD_LIBRARY_PATH RUSTC="$debian_rust/usr/bin/rustc" RUSTDOC="$debian_rust/usr/bin/rustdoc"
}
