//! The manual: its links, the paths that messages cite, and its lists of keys and commands.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};
use tempfile::tempdir;

use crate::{Stage, dio8255, source, stdout};

const INSTALLED: &str = "/usr/share/doc/dio8255";

fn page(name: &str) -> String {
    fs::read_to_string(source("docs").join(name)).unwrap()
}

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        match entry.unwrap().path() {
            path if path.is_dir() => files.extend(files_under(&path)),
            path => files.push(path),
        }
    }
    files
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(text: &str) -> HashSet<String> {
    let (mut anchors, mut heading) = (HashSet::new(), String::new());
    for event in Parser::new(text) {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(text) | Event::Code(text) => heading += &text,
            Event::End(TagEnd::Heading(_)) => {
                heading.retain(|c| c.is_alphanumeric() || "-_ ".contains(c));
                anchors.insert(heading.to_lowercase().replace(' ', "-"));
            }
            _ => {}
        }
    }
    anchors
}

/// Whether `link`, as written in the page `from`, leads to a file and to a heading in it.
fn leads_somewhere(from: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => from.to_owned(),
        _ => from.parent().unwrap().join(file),
    };
    match anchor {
        "" => target.exists(),
        _ => fs::read_to_string(target).is_ok_and(|text| anchors(&text).contains(anchor)),
    }
}

fn assert_links_work(root: &Path) {
    let mut pages = files_under(&root.join("docs"));
    pages.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.extend(["README.md", "CHANGELOG.md", "CONTRIBUTING.md"].map(|name| root.join(name)));
    let (mut checked, mut broken) = (0, Vec::new());
    for page in pages {
        let text = fs::read_to_string(&page).unwrap();
        for event in Parser::new_ext(&text, Options::ENABLE_TABLES) {
            if let Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) = event
                && !dest_url.contains("://")
            {
                checked += 1;
                if !leads_somewhere(&page, &dest_url) {
                    broken.push(format!("{}: {dest_url}", page.display()));
                }
            }
        }
    }
    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
    assert!(checked > 100, "{checked}");
}

#[test]
fn every_link_works_in_the_source_tree() {
    assert_links_work(&source(""));
}

#[test]
fn every_link_works_as_installed() {
    let stage = Stage::new();
    stdout(stage.install("/usr", &[]));
    assert_links_work(&stage.path(INSTALLED));
}

#[test]
fn a_link_to_a_missing_file_or_heading_is_found() {
    let from = source("docs/commands.md");
    for link in ["#exit-codes", "configuration.md#max_on", "../examples"] {
        assert!(leads_somewhere(&from, link), "{link}");
    }
    for link in ["#max_on", "configuration.md#exit-codes", "missing.md"] {
        assert!(!leads_somewhere(&from, link), "{link}");
    }
}

#[test]
fn messages_cite_only_pages_that_are_installed() {
    let stage = Stage::new();
    stdout(stage.install("/usr", &[]));
    let (mut checked, mut missing) = (0, Vec::new());
    for file in ["src", "systemd", "udev", "packaging/deb"]
        .iter()
        .flat_map(|directory| files_under(&source(directory)))
    {
        let text = fs::read_to_string(&file).unwrap();
        let (code, _) = text.split_once("\nmod tests {").unwrap_or((&text, ""));
        let is_printed = |line: &&str| !line.trim().starts_with("//") && !line.contains("#[doc");
        let words = code
            .lines()
            .filter(is_printed)
            .flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && !"/._-".contains(c)))
            .map(|word| word.trim_end_matches('.'));
        for path in words.filter(|word| word.ends_with(".md") || word.starts_with(INSTALLED)) {
            checked += 1;
            if !stage.path(path).exists() {
                missing.push(format!("{}: {path}", file.display()));
            }
        }
    }
    assert!(missing.is_empty(), "not installed:\n{}", missing.join("\n"));
    assert!(checked > 0);
}

#[test]
fn the_configuration_page_has_every_key() {
    let page = page("configuration.md");
    let directory = tempdir().unwrap();
    let file = directory.path().join("config.toml");
    // The error for a key that is like no other lists them all.
    let keys = |table: &str| {
        let card = "[card.rack]\nmodel = 'pc-dio24'\nbase = 0x210";
        fs::write(&file, format!("{table}\nzzzz = 0\n{card}")).unwrap();
        let said = dio8255(&["check", "--config", file.to_str().unwrap()]).stderr;
        let said = String::from_utf8(said).unwrap();
        let (_, keys) = said.trim().split_once("the keys here are ").expect(&said);
        keys.split(", ").map(str::to_owned).collect::<Vec<_>>()
    };
    for table in keys("") {
        let header = match &*table {
            "daemon" => "[daemon]".to_owned(),
            _ => format!("[{table}.NAME]"),
        };
        let (_, rest) = page.split_once(&format!("`{header}`")).expect(&header);
        // The keys of a line are spread over the sections on rules and labels.
        let section = match &*table {
            "line" => rest,
            _ => rest.split("\n##").next().unwrap(),
        };
        for key in keys(&header) {
            assert!(section.contains(&format!("`{key}`")), "{header} {key}");
        }
    }
}

#[test]
fn the_config_files_in_the_reference_pages_pass_check() {
    let blocks = |name| -> Vec<String> {
        let block = |rest: &str| rest.split("```").next().unwrap().to_owned();
        page(name).split("```toml\n").skip(1).map(block).collect()
    };
    let mut configs = blocks("cards.md");
    assert!(!configs.is_empty());
    configs.push(blocks("configuration.md").concat());
    let directory = tempdir().unwrap();
    let (file, run_dir) = (
        directory.path().join("config.toml"),
        directory.path().join("run"),
    );
    for config in configs {
        fs::write(&file, config).unwrap();
        let (file, run_dir) = (file.to_str().unwrap(), run_dir.to_str().unwrap());
        stdout(dio8255(&["--mock", "--run-dir", run_dir, "check", file]));
    }
}

#[test]
fn the_commands_page_has_every_command() {
    let page = page("commands.md");
    let man_pages = tempdir().unwrap();
    stdout(dio8255(&["man", man_pages.path().to_str().unwrap()]));
    let mut checked = 0;
    for file in files_under(man_pages.path()) {
        let name = file.file_stem().unwrap().to_str().unwrap();
        let Some(command) = name.strip_prefix("dio8255-") else {
            continue;
        };
        // The page has a row for each command, and for each subcommand of `sim`.
        let words = command.strip_prefix("sim-").unwrap_or(command);
        let first = words.split('-').next().unwrap();
        let prefix = if words == command { "" } else { "sim " };
        assert!(page.contains(&format!("`{prefix}{first}")), "{command}");
        checked += 1;
    }
    assert!(checked > 30, "{checked}");
}
