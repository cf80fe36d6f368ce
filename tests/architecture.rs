//! The architecture page names only files, types and functions that exist, and imports run one way.

#![allow(clippy::indexing_slicing, clippy::unwrap_used)]

use std::{fs, path::Path};

/// The path of every file under `path`, with its text if it is Rust source.
fn files(path: &Path) -> Vec<(String, String)> {
    let Ok(entries) = fs::read_dir(path) else {
        let is_rust = path.extension().is_some_and(|extension| extension == "rs");
        let text = if is_rust { fs::read_to_string(path).unwrap() } else { String::new() };
        return vec![(format!("/{}", path.display()).replace('\\', "/"), text)];
    };
    entries.flat_map(|entry| files(&entry.unwrap().path())).collect()
}

fn words(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()).collect()
}

/// What the page has in backquotes, and the words of its diagram that are plainly not prose.
fn names(page: &str) -> Vec<&str> {
    let (before, rest) = page.split_once("```text").unwrap();
    let (diagram, rest) = rest.split_once("```").unwrap();
    let (after, _) = rest.split_once("```sh").unwrap();
    let quoted = [before, after].into_iter().flat_map(|text| text.split('`').skip(1).step_by(2));
    let in_diagram = diagram.split([' ', '\n', '(', ')', ',', ';']);
    quoted.chain(in_diagram.filter(|word| word.contains("::") || word.ends_with('/'))).collect()
}

fn exists(name: &str, files: &[(String, String)]) -> bool {
    if let Some((owner, function)) = name.split_once("::") {
        files.iter().any(|(path, text)| {
            let is_module =
                [".rs", "/mod.rs"].iter().any(|end| path.ends_with(&format!("/{owner}{end}")));
            let mut blocks =
                text.lines().filter(|line| line.starts_with("impl") || line.contains("trait "));
            (is_module || blocks.any(|line| words(line).contains(&owner)))
                && words(text).windows(2).any(|pair| pair == ["fn", function])
        })
    } else if name.ends_with('/') {
        files.iter().any(|(path, _)| path.contains(&format!("/{name}")))
    } else if name.contains(['/', '.']) {
        files.iter().any(|(path, _)| path.ends_with(&format!("/{name}")))
    } else {
        let is_definition = |pair: &[&str]| matches!(pair, ["fn" | "struct" | "enum" | "trait", own] if *own == name);
        files.iter().any(|(_, text)| words(text).windows(2).any(is_definition))
    }
}

#[test]
fn everything_that_the_page_names_exists() {
    const OUTSIDE: [&str; 5] =
        ["Debug", "buf breaking", "authlete-v2.json", "authlete-v3.json", "../shared/spec"];
    let roots = ["src", "tests/behaviour", "tests/fixtures", "tests/judges", ".ci", "build.rs"];
    let files: Vec<_> = roots.into_iter().flat_map(|root| files(Path::new(root))).collect();
    let names = names(include_str!("../docs/architecture.md"));
    assert!(names.contains(&"call::serve") && names.contains(&"build.rs"));
    let missing = names.into_iter().filter(|name| !OUTSIDE.contains(name) && !exists(name, &files));
    assert_eq!(missing.collect::<Vec<_>>(), [""; 0]);
    for gone in ["Service::write", "call::attempt", "edit/locks.rs", "nowhere/", "Outcomes"] {
        assert!(!exists(gone, &files), "{gone}");
    }
}

/// The top-level modules that `text` imports.
fn imported_modules(text: &str) -> Vec<&str> {
    let statements =
        text.split("\nuse crate::").skip(1).map(|rest| rest.split_once(';').unwrap().0);
    let mut modules = Vec::new();
    for statement in statements {
        let mut depth = 0;
        for item in statement.strip_prefix('{').unwrap_or(statement).split(',') {
            modules.extend(words(item).first().filter(|_| depth == 0));
            depth = (depth + item.matches('{').count()).saturating_sub(item.matches('}').count());
        }
    }
    modules
}

#[test]
fn imports_between_the_top_level_modules_run_one_way() {
    let files = files(Path::new("src"));
    let mut imports = Vec::new();
    for (path, text) in files.iter().filter(|(path, _)| !path.ends_with("/tests.rs")) {
        let module = words(path)[1];
        let others = imported_modules(text).into_iter().filter(|other| *other != module);
        imports.extend(others.map(|other| (module, other)));
    }
    assert!(imports.contains(&("service", "call")) && imports.contains(&("call", "access")));
    // An import of a module that imports nothing is in no circle. Only circles survive their removal.
    while let Some(index) =
        imports.iter().position(|(_, to)| imports.iter().all(|(from, _)| from != to))
    {
        imports.remove(index);
    }
    assert_eq!(imports, []);
}
