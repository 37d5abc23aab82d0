//! The shape of the RIB's own source: its folders form layers, and few files see the whole `Rib`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The modules that make up `Rib` itself. They may import every other module, and no other may import them.
const CORE: [&str; 6] = ["mod", "handle", "reconfigure", "sessions", "simulation", "thread"];

/// Source files without their comments, by their paths below rib/ and without `.rs`.
type Sources = BTreeMap<String, String>;
/// The folders and files of rib/ that each of them imports.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn read_sources(folder: &Path, within: &str, sources: &mut Sources) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = format!("{within}{}", path.file_stem().unwrap().to_str().unwrap());
        if name == "tests" {
            continue;
        } else if path.is_dir() {
            read_sources(&path, &format!("{name}/"), sources);
        } else {
            let text = fs::read_to_string(path).unwrap();
            let code =
                text.lines().take_while(|line| *line != "mod tests {").filter_map(|line| line.split("//").next());
            sources.insert(name, code.collect::<Vec<_>>().join("\n"));
        }
    }
}

fn sources() -> Sources {
    let mut sources = Sources::new();
    read_sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/rib"), "", &mut sources);
    sources
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The first name of the path at the start of `text`, or of each path if that is a `{list}`.
fn first_names(text: &str) -> Vec<&str> {
    let (mut names, mut depth) = (Vec::new(), 0);
    for (at, character) in text.char_indices() {
        depth += i32::from(character == '{') - i32::from(character == '}');
        match (depth, character) {
            (0, _) if at == 0 => return vec![first_word(text)],
            (0, _) => break,
            (1, '{' | ',') if !text[at + 1..].trim_start().starts_with('}') => names.push(first_word(&text[at + 1..])),
            _ => {}
        }
    }
    names
}

fn imports(sources: &Sources) -> Imports {
    let top = |file: &str| file.split('/').next().unwrap().to_owned();
    let modules: BTreeSet<String> = sources.keys().map(|file| top(file)).filter(|it| !CORE.contains(&&**it)).collect();
    // Any other name in rib/ is one of the core's, or is re-exported by it.
    let node = |name: &str| modules.get(name).cloned().unwrap_or_else(|| "Rib".into());
    let mut imports = Imports::from([("Rib".into(), modules.clone())]);
    for (file, code) in sources.iter().filter(|(file, _)| modules.contains(&top(file))) {
        let way_up = "super::".repeat(file.trim_end_matches("/mod").split('/').count());
        let paths = ["crate::rib::", &way_up].map(|start| code.split(start).skip(1).collect::<Vec<_>>()).concat();
        let others = paths.into_iter().flat_map(first_names).map(node).filter(|other| *other != top(file));
        imports.entry(top(file)).or_default().extend(others);
    }
    imports
}

/// What is left when the modules that import nothing, or that nothing imports, are taken away again and again.
fn cycles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.values_mut().for_each(|others| others.retain(|other| before.contains_key(other)));
        imports.retain(|module, others| !others.is_empty() && before.values().any(|it| it.contains(module)));
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn no_folder_or_file_of_the_rib_is_in_an_import_cycle() {
    let cycles = cycles(imports(&sources()));
    assert!(cycles.is_empty(), "these import each other: {cycles:#?}");
}

#[test]
fn an_import_against_the_layers_is_found_however_it_is_written() {
    for (file, line) in [
        ("table/peer", "use crate::rib::inbound::Import;"),
        ("table/peer", "use super::super::{settings::{A, B}, outbound};"),
        ("fib/mod", "fn f(_: super::decision::Decision) {}"),
        ("query/stats", "use crate::rib::Rib;"),
    ] {
        let mut sources = sources();
        sources.get_mut(file).unwrap().push_str(line);
        assert!(!cycles(imports(&sources)).is_empty(), "{file}: {line}");
    }
}

#[test]
fn at_most_five_files_have_methods_of_the_whole_rib() {
    let is_impl = |line: &str| line.starts_with("impl") && line.split([' ', ':']).any(|word| word == "Rib");
    let files: Vec<_> = sources().into_iter().filter(|(_, code)| code.lines().any(is_impl)).map(|it| it.0).collect();
    assert!((1..=5).contains(&files.len()), "{files:?}");
}
