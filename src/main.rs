//! The `dio8255` command.

// The safety of the outputs depends on two things that Rust's runtime does before `main`. It opens
// /dev/null in place of a closed standard stream, whose descriptor number would otherwise be given
// to the state file or a card. It also ignores SIGPIPE, so a closed pipe is an error that the
// command can handle, and does not kill it while outputs are on.
fn main() -> std::process::ExitCode {
    dio8255::run_command().into()
}
