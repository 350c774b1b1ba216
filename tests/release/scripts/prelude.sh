# shellcheck shell=sh
# What every step may use. `dio8255` is the release under test.

sim() { dio8255 sim "$@"; }

# The pin changes and the bus writes since the last call.
moves() {
    sim history | cut -d' ' -f2-
    sim history --clear >/dev/null
}
writes() {
    sim log | grep write
    sim log --clear >/dev/null
}

# Runs a command as text, then as JSON.
both() {
    dio8255 "$@"
    echo "exit $?"
    dio8255 --json "$@"
}

# Waits until a command succeeds, for no longer than the test does.
await() {
    until "$@" >/dev/null 2>&1; do
        kill -0 "$PPID" && [ -d "$DIO8255_RUN_DIR" ] || exit 99
        sleep 0.02
    done
}

# Holds lines while a command runs that ends one of them, and until the hold has noticed.
cut_short() {
    action=$1
    shift
    dio8255 hold "$@" -- sh -c "$action; while grep -q early said; [ \$? = 1 ]; do sleep 0.02; done" 2>said
    echo "exit $?"
    cat said >&2
}

# Watches for one change, which it then makes.
watched() {
    change=$1
    shift
    rm -f seen
    dio8255 watch "$@" --initial --count 1 >seen &
    await test -s seen
    sim drive "$change"
    wait $!
    cat seen
}

# Checks a file of one card and the given lines.
check() {
    printf '%s\n' 'card.c = { model = "pc-dio24", base = 0x210 }' "$@" >tried.toml
    dio8255 check tried.toml
}

# The flags of a command.
flags() {
    dio8255 "$@" --help | grep -oE '^ +(-., )?--[a-z-]+' | grep -oE -- '--.*' | sort -u
}
