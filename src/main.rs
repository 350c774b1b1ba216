//! The `dio8255` command.

// Rust's runtime does two things before this that outputs depend on. It opens /dev/null in place of
// a closed standard stream, whose number would otherwise go to the record or a card. And it ignores
// SIGPIPE, so that a closed pipe is an error to handle and not a death with outputs on.
fn main() -> std::process::ExitCode {
    dio8255::run_command().into()
}
