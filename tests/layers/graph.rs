//! Which files of `src` use items that which other files define.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A path such as `["crate", "card", "Spec"]`.
type Path = Vec<String>;

/// Each file, with the files whose items it uses, and one of those items.
pub type Graph = BTreeMap<String, BTreeMap<String, String>>;

#[derive(Default)]
struct Module {
    file: String,
    /// What each name that a `use` brings in stands for.
    aliases: BTreeMap<String, Path>,
    /// The paths in its code and its private imports. A `pub use` alone is no use.
    used: Vec<Path>,
}

#[derive(Default)]
struct Crate(BTreeMap<Path, Module>);

/// `files` are paths below `src`, each with its text.
pub fn graph(files: &[(String, String)]) -> Graph {
    let mut krate = Crate::default();
    for (file, text) in files {
        let parts = file.trim_end_matches(".rs").split('/');
        let parts = parts.filter(|part| !["mod", "lib"].contains(part));
        let module = ["crate"].into_iter().chain(parts).map(Into::into).collect();
        krate.0.entry(Path::clone(&module)).or_default().file = file.clone();
        krate.scan(&module, text.parse().unwrap());
    }
    let mut graph = Graph::new();
    for (name, module) in &krate.0 {
        let uses = graph.entry(module.file.clone()).or_default();
        for path in &module.used {
            if let Some((owner, Some(item))) = krate.resolve(name, path)
                && krate.0[&owner].file != module.file
            {
                uses.insert(krate.0[&owner].file.clone(), item);
            }
        }
    }
    graph
}

/// The shortest circle through each file that is on one and on no earlier circle.
pub fn circles(graph: &Graph) -> Vec<Vec<String>> {
    let mut circles: Vec<Vec<String>> = Vec::new();
    for start in graph.keys() {
        if circles.iter().flatten().any(|file| file == start) {
            continue;
        }
        let (mut ways, mut seen) = (vec![vec![start.clone()]], BTreeSet::new());
        while !ways.is_empty() {
            let way = ways.remove(0);
            let next = &graph[way.last().unwrap()];
            if next.contains_key(start) {
                circles.push(way);
                break;
            }
            for file in next.keys().filter(|&file| seen.insert(file)) {
                ways.push([way.as_slice(), std::slice::from_ref(file)].concat());
            }
        }
    }
    circles
}

impl Crate {
    fn scan(&mut self, module: &Path, code: TokenStream) {
        let tokens = Vec::from_iter(code);
        let mut rest = tokens.as_slice();
        let mut is_public = false;
        while let [first, after @ ..] = rest {
            rest = match (first, after) {
                (_, [attribute, item @ ..])
                    if is(first, "#")
                        && attribute.to_string().replace(' ', "") == "[cfg(test)]" =>
                {
                    let ends = |token: &TokenTree| is(token, ";") || braces(token).is_some();
                    &item[item.iter().position(ends).map_or(item.len(), |at| at + 1)..]
                }
                (_, [name, body, after @ ..]) if is(first, "mod") && braces(body).is_some() => {
                    let inner = [module.as_slice(), &[name.to_string()]].concat();
                    self.0.entry(inner.clone()).or_default().file = self.0[module].file.clone();
                    self.scan(&inner, braces(body).unwrap());
                    after
                }
                (_, [next, ..]) if is(first, "use") && !is(next, "<") => {
                    let end = after.iter().position(|token| is(token, ";")).unwrap();
                    let module = self.0.get_mut(module).unwrap();
                    module.import(Path::new(), &after[..end], is_public);
                    &after[end..]
                }
                // A field or a method is no item.
                (_, [TokenTree::Ident(_), after @ ..]) if is(first, ".") => after,
                (TokenTree::Ident(_), _) => {
                    let (path, after) = split_path(rest);
                    self.0.get_mut(module).unwrap().used.push(path);
                    after
                }
                (TokenTree::Group(group), _) => {
                    self.scan(module, group.stream());
                    after
                }
                _ => after,
            };
            is_public = is(first, "pub") || is_public && matches!(first, TokenTree::Group(_));
        }
    }

    /// The module that `path` names from within `from`, or the item and the module that defines it.
    /// `None` for what is from another crate, or local to `from`.
    fn resolve(&self, from: &Path, path: &[String]) -> Option<(Path, Option<String>)> {
        let mut module = from.clone();
        for (index, name) in path.iter().enumerate() {
            let child = [module.as_slice(), std::slice::from_ref(name)].concat();
            let alias = self.0[&module].aliases.get(name);
            // A module and a function may share a name, but only the module has members.
            let is_child =
                self.0.contains_key(&child) && (alias.is_none() || index + 1 < path.len());
            module = match (name.as_str(), alias) {
                ("crate", _) => vec![name.clone()],
                ("self", _) => module,
                ("super", _) => module[..module.len() - 1].to_vec(),
                _ if is_child => child,
                (_, Some(target)) if target[0] != *name || self.0.contains_key(&child) => {
                    match self.resolve(&module, target) {
                        Some((target, None)) => target,
                        // A macro is exported by `use name;`.
                        None if target.len() == 1 => return Some((module, Some(name.clone()))),
                        item => return item,
                    }
                }
                _ => return (index > 0).then(|| (module, Some(name.clone()))),
            };
        }
        Some((module, None))
    }
}

impl Module {
    /// Takes the tokens between `use` and `;`, or one member of a group in them.
    fn import(&mut self, mut path: Path, tokens: &[TokenTree], is_public: bool) {
        let (more, rest) = split_path(tokens);
        path.extend(more.into_iter().filter(|name| name != "self"));
        let name = match rest {
            [.., group] if braces(group).is_some() => {
                let members = Vec::from_iter(braces(group).unwrap());
                let members = members.split(|token| is(token, ","));
                for member in members.filter(|member| !member.is_empty()) {
                    self.import(path.clone(), member, is_public);
                }
                return;
            }
            [.., star] if is(star, "*") => {
                path.push("*".into());
                return self.used.push(path);
            }
            [.., name] => name.to_string(),
            [] => path.last().unwrap().clone(),
        };
        if !is_public {
            self.used.push(path.clone());
        }
        self.aliases.insert(name, path);
    }
}

/// Splits `a::b::c` off the start of `tokens`.
fn split_path(mut tokens: &[TokenTree]) -> (Path, &[TokenTree]) {
    let mut path = Path::new();
    while let [TokenTree::Ident(name), rest @ ..] = tokens {
        path.push(name.to_string());
        match rest {
            [a, b, rest @ ..] if is(a, ":") && is(b, ":") => tokens = rest,
            _ => return (path, rest),
        }
    }
    (path, tokens)
}

fn is(token: &TokenTree, text: &str) -> bool {
    !matches!(token, TokenTree::Group(_)) && token.to_string() == text
}

fn braces(token: &TokenTree) -> Option<TokenStream> {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => Some(group.stream()),
        _ => None,
    }
}

#[test]
fn a_circle_is_found_however_it_is_spelled() {
    let count = |index: &str, a: &str, b: &str| {
        let files = [
            ("lib.rs", ""),
            ("m/mod.rs", index),
            ("m/a.rs", a),
            ("m/b.rs", b),
        ];
        circles(&graph(
            &files.map(|(file, text)| (file.into(), text.into())),
        ))
        .len()
    };
    let index = "mod a; mod b; pub(crate) use a::A; pub use self::b::{B as Bee};";
    let a_uses_b = "use super::Bee; struct A;";
    for b in [
        "use super::a::A;",
        "use crate::m::{A, other::X};",
        "use super::a::*;",
        "use super::a; fn f() { a::f() }",
        "fn f() { bail!(crate::m::A::new()) }",
        "mod inner { use super::super::A; }",
    ] {
        assert_eq!(count(index, a_uses_b, b), 1, "{b}");
        assert_eq!(count(index, "struct A;", b), 0, "{b}");
    }
    for b in [
        "// use super::A;",
        "#[cfg(test)] mod tests { use crate::m::A; }",
        "use std::a::A;",
    ] {
        assert_eq!(count(index, a_uses_b, b), 0, "{b}");
    }
    let defines = format!("{index} const X: u8 = 0;");
    assert_eq!(count(&defines, "use super::X;", ""), 0);
    assert_eq!(
        count(&format!("{defines} fn f(a: A) {{}}"), "use super::X;", ""),
        1
    );
}
