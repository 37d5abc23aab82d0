//! The steps from a file to a [`Config`]: decode its text and that of the files it includes, parse them, fit them to
//! the schema, check the result, and read the files that it names.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::error::{ConfigError, Fault};
use super::include::Files;
use super::render::Rendered;
use super::syntax::{self, Node, child};
use super::validate::{self, Places};
use super::{Config, Secret, decode, default_run_dir, filter, memory, policy, read_text};

/// The version of the file's format, which the file may state as `format-version`.
pub const FORMAT_VERSION: u32 = 1;

/// The most entries in all the sets of a configuration, before [`memory::scale`].
const MAX_SET_ENTRIES: usize = 30_000_000;

/// What errors call a configuration that came as text.
const NO_FILE: &str = "configuration";

impl Config {
    /// Reads and checks a file, and the files that it names. A relative path starts from the directory of the file
    /// that it stands in.
    pub fn load(path: &Path) -> Result<Config, ConfigError> {
        with_text(path, read(path)?, |root, files| build(root, files, true))
    }

    /// Like [`Config::load`], but leaves password files and the files of sets unread.
    pub fn load_settings(path: &Path) -> Result<Config, ConfigError> {
        with_text(path, read(path)?, |root, files| build(root, files, false))
    }

    /// Like [`Config::load`], but leaves password files unread, as only the router may be able to read them.
    pub fn load_without_secrets(path: &Path) -> Result<Config, ConfigError> {
        with_text(path, read(path)?, |root, files| {
            let mut config = build(root, files, false)?;
            read_sets(&mut config, Places(root), files).map(|()| config)
        })
    }

    /// Like [`Config::load_settings`], but reads the prefix sets that the interfaces' filters name.
    pub fn load_for_dataplane(path: &Path) -> Result<Config, ConfigError> {
        with_text(path, read(path)?, |root, files| {
            let mut config = build(root, files, false)?;
            let named: Vec<_> = config.filter_set_names().into_iter().cloned().collect();
            let unnamed: Vec<_> = config.prefix_sets.extract_if(.., |name, _| !named.contains(name)).collect();
            let as_sets = std::mem::take(&mut config.as_sets);
            read_sets(&mut config, Places(root), files)?;
            config.prefix_sets.extend(unnamed);
            Ok(Config { as_sets, ..config })
        })
    }

    /// Like [`Config::load`], for text. Relative paths start from the working directory.
    pub fn parse(text: &str) -> Result<Config, ConfigError> {
        with_text(Path::new(NO_FILE), text.into(), |root, files| build(root, files, true))
    }

    /// Only the file's run directory, so that a router can still be asked questions while its file is half edited.
    pub fn run_dir_of(path: &Path) -> Result<PathBuf, ConfigError> {
        let mut files = Files::default();
        let whole = files.add(path, read(path)?);
        if files.sources.is_empty() {
            return whole.map(|()| default_run_dir());
        }
        let mut doubtful = whole.is_err() && files.sources[0].code.to_ascii_lowercase().contains("include");
        for source in &files.sources {
            let code = source.code.to_ascii_lowercase();
            if !code.contains("run-dir") && !code.contains("run_dir") {
                continue;
            }
            let start = &source.code[..source.code.floor_char_boundary(syntax::MAX_RECOVERED_BYTES)];
            let (root, fault) = syntax::parse_what_can_be(start);
            let cut = start.len() < source.code.len();
            match child(&root, "router").and_then(|router| child(router, "run-dir")) {
                Some(node) if cut && node.span().end >= start.len() => doubtful = true,
                Some(node) if node.get_ref().is_str() => {
                    return Ok(source.directory().join(node.get_ref().as_str().unwrap_or_default()));
                }
                _ => doubtful |= fault.is_some() || cut,
            }
        }
        // Guessing the default could send a command to another router.
        if doubtful { Ok(Config::load_settings(path)?.router.run_dir) } else { Ok(default_run_dir()) }
    }
}

/// Reads any TOML file as a configuration is read: in any encoding, with `include`, and with errors that name their
/// line. It fits the file to the schema `T`, and checks nothing else.
///
/// # Errors
/// A file cannot be read, is not TOML, or does not fit.
pub fn decode_file<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    with_text(path, read(path)?, |root, _| decode::decode(root))
}

/// Like [`decode_file`], for text.
pub(crate) fn decode_str<T: DeserializeOwned>(text: &str) -> Result<T, ConfigError> {
    with_text(Path::new(NO_FILE), text.into(), |root, _| decode::decode(root))
}

fn read(path: &Path) -> Result<String, ConfigError> {
    let unreadable =
        |error| ConfigError::new(Fault::new(format!("cannot read it: {error}")), &path.to_string_lossy(), "");
    read_text(path).map_err(unreadable)
}

fn with_text<T>(
    path: &Path,
    text: String,
    make: impl FnOnce(&Node<'_>, &Files) -> Result<T, Fault>,
) -> Result<T, ConfigError> {
    let mut files = Files::default();
    files.add(path, text)?;
    files.tree().and_then(|root| make(&root, &files)).map_err(|fault| files.error(fault))
}

/// This comes before the schema, whose complaints about a newer file would only mislead.
pub(super) fn check_version(root: &Node<'_>) -> Result<(), Fault> {
    if let Some(version) = child(root, "format-version")
        && version.get_ref().as_integer().is_none_or(|version| version.as_str() != FORMAT_VERSION.to_string())
    {
        return Err(Fault::new(format!("this build reads only format-version {FORMAT_VERSION}")).at(version.span()));
    }
    Ok(())
}

fn build(root: &Node<'_>, files: &Files, read_files: bool) -> Result<Config, Fault> {
    let places = Places(root);
    let mut config = policy::read::config(root)?;
    config.include_warnings = files.warnings.clone();
    config.neighbors = validate::resolve_neighbors(&config, places)?;
    complete_paths(&mut config, places, files);
    validate::check(&config, places)?;
    policy::check::check(&mut config, places)?;
    filter::check::check(&mut config, places)?;
    if read_files {
        read_passwords(&mut config, places)?;
        read_sets(&mut config, places, files)?;
        config.text = Rendered::new(root);
    }
    Ok(config)
}

/// Makes each relative path start from the directory of the file that it stands in.
fn complete_paths(config: &mut Config, places: Places<'_>, files: &Files) {
    let complete = |path: Option<&mut PathBuf>, span: Range<usize>| {
        path.into_iter().for_each(|path| *path = files.source_of(&span).directory().join(&path));
    };
    for (index, neighbor) in config.neighbors.iter_mut().enumerate() {
        let span = places.of_neighbor(index, neighbor.group.as_deref(), "password-file");
        complete(neighbor.password_file.as_mut(), span);
    }
    complete(config.rpki.as_mut().and_then(|rpki| rpki.file.as_mut()), places.of(&["rpki", "file"]));
    complete(config.mrt.as_mut().map(|mrt| &mut mrt.file), places.of(&["mrt", "file"]));
    complete(Some(&mut config.router.run_dir), places.of(&["router", "run-dir"]));
    complete(Some(&mut config.irr.directory), places.of(&["irr", "directory"]));
}

fn read_sets(config: &mut Config, places: Places<'_>, files: &Files) -> Result<(), Fault> {
    let (mut entries, limit) = (0, MAX_SET_ENTRIES * memory::scale());
    let mut read = |table, name: &str, read: &mut dyn FnMut(&Path) -> Result<usize, String>| {
        let span = places.of(&[table, name, "file"]);
        // A set that a rule names as `irr:OBJECT` has no table to point at.
        let defined = child(places.0, table).is_some_and(|sets| child(sets, name).is_some());
        let fault = |message| if defined { Fault::new(message).at(span.clone()) } else { Fault::new(message) };
        entries += read(files.source_of(&span).directory()).map_err(fault)?;
        if entries > limit {
            return Err(fault(format!("with {name:?} the sets have more than {limit} entries, which is the limit")));
        }
        Ok(())
    };
    for (name, set) in &mut config.prefix_sets {
        read("prefix-set", name, &mut |directory| set.read_with(directory, &config.irr).map(|()| set.ranges().len()))?;
    }
    for (name, set) in &mut config.as_sets {
        read("as-set", name, &mut |directory| set.read(directory, &config.irr).map(|()| set.members().entries()))?;
    }
    Ok(())
}

fn read_passwords(config: &mut Config, places: Places<'_>) -> Result<(), Fault> {
    for (index, neighbor) in config.neighbors.iter_mut().enumerate() {
        let Some(path) = &neighbor.password_file else { continue };
        let secret = read_text(path).map_err(|error| error.to_string()).and_then(|text| {
            let secret = text.trim_end_matches('\n');
            match validate::password_problem(secret) {
                Some(problem) => Err(problem.to_owned()),
                None => Ok(Secret(secret.to_owned())),
            }
        });
        let fault = |error| Fault::new(format!("cannot use the password in {}: {error}", path.display()));
        let place = || places.of_neighbor(index, neighbor.group.as_deref(), "password-file");
        neighbor.password = Some(secret.map_err(|error| fault(error).at(place()))?);
    }
    Ok(())
}
