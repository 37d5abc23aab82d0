//! Configurations of several files.

use std::path::Path;

use super::*;

/// Writes `files` to a new directory, and loads the first. Errors and warnings have the directory's name cut out.
fn load(files: &[(&str, &str)]) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), files);
    let shown = |error| rendered(&error).replace(&format!("{}/", dir.path().display()), "");
    Config::load(&dir.path().join(files[0].0)).map_err(shown)
}

fn write(dir: &Path, files: &[(&str, &str)]) {
    for (name, text) in files {
        fs::create_dir_all(dir.join(name).parent().unwrap()).unwrap();
        fs::write(dir.join(name), text).unwrap();
    }
}

#[test]
fn included_files_add_tables_in_the_order_of_their_names_and_have_their_own_directory() {
    let neighbor = |n: u8| format!("[[neighbor]]\naddress = '192.0.2.{n}'\nasn = {n}\nimport = 'p'\nexport = 'none'\n");
    let config = load(&[
        ("main", &format!("include = ['conf.d/*.toml', 'empty/*.toml']\n{ROUTER}{}", neighbor(9))),
        ("conf.d/b.toml", &format!("include = '../shared/sets'\n{}password-file = 'secret'", neighbor(2))),
        ("conf.d/a.toml", &format!("\u{feff}format-version = 1\r\ninclude = '../shared/sets'\r\n{}", neighbor(3))),
        ("conf.d/.a.toml", "an editor's copy"),
        ("conf.d/secret", "two words"),
        ("empty/notes.txt", ""),
        ("shared/sets", "[as-set.s]\nfile = 's.txt'\n[[policy.p]]\nmatch.origin-as-set = 's'\naction = 'accept'"),
        ("shared/s.txt", "AS7"),
    ])
    .unwrap();
    assert_eq!(Vec::from_iter(config.neighbors.iter().filter_map(|it| it.asn)), [9, 3, 2].map(Asn));
    assert_eq!(config.neighbors[2].password, Some(Secret("two words".into())));
    assert!(config.as_sets["s"].members().contains(Asn(7)));
    assert_eq!(config.warnings(), [""; 0]);
}

#[test]
fn a_fault_is_named_at_its_own_file_and_line() {
    let main = format!("# main\ninclude = 'other'\n{ROUTER}[[policy.p]]\naction = 'accept'\n");
    for (other, expected) in [
        ("# one\n\n[[neighbor]] # two\n  adress = 1", "other:4:3: unknown key `adress`"),
        ("\n[hijack]\naction = reject", "other:3:10: this value needs quotes"),
        ("\nnot toml", "other:2:"),
        ("[[neighbor]]\naddress = '192.0.2.2'\nasn = 1\nimport = 'q'", "other:4:10: unknown policy"),
        ("[[policy.p]]\naction = 'reject'", "other:1:10: `p` is also set at main:6"),
        ("[router]\nasn = 1", "other:2:1: `asn` is also set at main:4"),
        ("include = 'main'", "other:1:11: these files form a cycle: main includes other includes main"),
        ("include = [\n'missing']", "other:2:1: cannot read missing"),
        ("include = '.'", "is not a file"),
        ("format-version = 2", "other:1:18: this build reads only format-version 1"),
        ("[hijack]\ninclude = 'x'", "must stand before the first table"),
    ] {
        let error = load(&[("main", &main), ("other", other)]).unwrap_err();
        assert!(error.contains(expected), "{other}\n{error}");
    }
    let shown = load(&[("main", &main), ("other", "#\n#\n#\n[hijack]\naction = 'x'\n")]).unwrap_err();
    assert!(shown.contains("[other:5:10]") && shown.contains("5 | action = 'x'"), "{shown}");
    let config = load(&[("main", &format!("include = 'mistyped.d/*'\n{ROUTER}"))]).unwrap();
    assert!(config.warnings().concat().contains("`include` finds nothing"));
}

#[test]
fn the_run_directory_is_found_in_an_included_file_while_another_is_broken() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), &[("main", "include = 'd/*'"), ("d/a", "[half an edit"), ("d/b", "[router]\nrun-dir = 'run'")]);
    assert_eq!(Config::run_dir_of(&dir.path().join("main")).unwrap(), dir.path().join("d/run"));
}

#[test]
fn a_blank_file_is_an_empty_set_only_where_the_set_says_that_it_may_be() {
    for table in ["prefix-set", "as-set"] {
        let main = format!("{ROUTER}[{table}.s]\nfile = 'blank'\n");
        assert!(load(&[("main", &main), ("blank", " \n")]).unwrap_err().contains("blank: the file is empty"));
        assert!(load(&[("main", &format!("{main}may-be-empty = true")), ("blank", " \n")]).is_ok());
    }
}
