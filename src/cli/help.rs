//! The list of commands in `--help`, in groups. clap by itself prints one flat list.

use std::fmt::Write;

use clap::Command;

/// The headings and their commands. The most used come first, both among the groups and within each
/// group.
const GROUPS: [(&str, &str); 7] = [
    (
        "Outputs",
        "set toggle pulse hold safe clear watchdog bsr send",
    ),
    ("Inputs", "get test wait watch count recv"),
    ("Monitoring", "status panel health metrics"),
    (
        "The service",
        "check reload serve bridge prepare sleep-hook",
    ),
    ("Cards", "init list models doctor selftest mode reinit"),
    ("The mock", "sim"),
    ("The shell", "completions help"),
];

/// Groups the commands in the help of `interface`, which must have been built.
pub(super) fn with_groups(interface: Command) -> Command {
    let styles = interface.get_styles();
    let (header, literal) = (styles.get_header(), styles.get_literal());
    let shown = || interface.get_subcommands().filter(|c| !c.is_hide_set());
    let width = shown().map(|c| c.get_name().len()).max().unwrap_or(0);
    let mut template = "{about-with-newline}\n{usage-heading} {usage}\n".to_owned();
    // Writing to a `String` cannot fail.
    for (heading, names) in GROUPS {
        let _ = writeln!(template, "\n{header}{heading}:{header:#}");
        // A command is missing if its feature was left out of the build.
        let find = |name| shown().find(|command| command.get_name() == name);
        for command in names.split(' ').filter_map(find) {
            let (name, about) = (command.get_name(), command.get_about());
            let about = about.map(ToString::to_string).unwrap_or_default();
            let _ = writeln!(template, "  {literal}{name:width$}{literal:#}  {about}");
        }
    }
    let _ = write!(
        template,
        "\n{header}Options:{header:#}\n{{options}}{{after-help}}"
    );
    interface.help_template(template)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_in_one_group() {
        let interface = crate::cli::interface();
        for command in interface.get_subcommands().filter(|c| !c.is_hide_set()) {
            let names = GROUPS.iter().flat_map(|(_, names)| names.split(' '));
            let places = names.filter(|&name| name == command.get_name());
            assert_eq!(places.count(), 1, "{}", command.get_name());
        }
    }
}
