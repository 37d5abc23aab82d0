//! The steps from a file to a [`Config`]: decode the text, parse it, fit it to the schema, check it, and read the
//! files that it names.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::error::{ConfigError, Fault};
use super::syntax::{self, Node, child};
use super::validate::{self, Places};
use super::{Config, Secret, decode, default_run_dir, read_text};

/// The version of the file's format, which the file may state as `format-version`.
pub const FORMAT_VERSION: u32 = 1;

impl Config {
    /// Reads and checks a file, and the files that it names. Relative paths start from its directory.
    pub fn load(path: &Path) -> Result<Config, ConfigError> {
        with_file(path, |root| build(root, directory(path), true))
    }

    /// Like [`Config::load`], but leaves password files and prefix lists unread.
    pub fn load_settings(path: &Path) -> Result<Config, ConfigError> {
        with_file(path, |root| build(root, directory(path), false))
    }

    /// Like [`Config::load`], for text. Relative paths start from the working directory.
    pub fn parse(text: &str) -> Result<Config, ConfigError> {
        with_text("configuration", text, |root| build(root, Path::new(""), true))
    }

    /// Only the file's run directory, so that a router can still be asked questions while its file is half edited.
    pub fn run_dir_of(path: &Path) -> Result<PathBuf, ConfigError> {
        let text = read(path)?;
        let (root, fault) = syntax::parse_what_can_be(&text);
        match child(&root, "router").and_then(|router| child(router, "run-dir")?.get_ref().as_str()) {
            Some(run_dir) => Ok(directory(path).join(run_dir)),
            None if fault.is_none() || !text.to_ascii_lowercase().replace('_', "-").contains("run-dir") => {
                Ok(default_run_dir())
            }
            // Guessing the default could send a command to another router.
            None => Ok(Config::load_settings(path)?.router.run_dir),
        }
    }
}

/// Fits a file to the schema `T`, and checks nothing else.
pub(crate) fn decode_file<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    with_file(path, |root| decode::decode(root))
}

/// Like [`decode_file`], for text.
pub(crate) fn decode_str<T: DeserializeOwned>(text: &str) -> Result<T, ConfigError> {
    with_text("configuration", text, |root| decode::decode(root))
}

fn directory(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn read(path: &Path) -> Result<String, ConfigError> {
    let unreadable =
        |error| ConfigError::new(Fault::new(format!("cannot read it: {error}")), &path.to_string_lossy(), "");
    read_text(path).map_err(unreadable)
}

fn with_file<T>(path: &Path, make: impl Fn(&Node<'_>) -> Result<T, Fault>) -> Result<T, ConfigError> {
    with_text(&path.to_string_lossy(), &read(path)?, make)
}

fn with_text<T>(name: &str, text: &str, make: impl Fn(&Node<'_>) -> Result<T, Fault>) -> Result<T, ConfigError> {
    let folded = syntax::fold_booleans(text);
    syntax::parse(&folded).and_then(|root| make(&root)).map_err(|fault| ConfigError::new(fault, name, text))
}

fn build(root: &Node<'_>, directory: &Path, read_files: bool) -> Result<Config, Fault> {
    let places = Places(root);
    // Before the schema, whose complaints about a newer file would only mislead.
    if let Some(version) = child(root, "format-version")
        && version.get_ref().as_integer().is_none_or(|version| version.as_str() != FORMAT_VERSION.to_string())
    {
        return Err(Fault::new(format!("this build reads only format-version {FORMAT_VERSION}")).at(version.span()));
    }
    let mut config: Config = decode::decode(root)?;
    config.neighbors = validate::resolve_neighbors(&config, places)?;

    let password_files = config.neighbors.iter_mut().filter_map(|neighbor| neighbor.password_file.as_mut());
    let rpki_file = config.rpki.as_mut().and_then(|rpki| rpki.file.as_mut());
    let mrt_file = config.mrt.as_mut().map(|mrt| &mut mrt.file);
    for path in password_files.chain(rpki_file).chain(mrt_file).chain([&mut config.router.run_dir]) {
        *path = directory.join(&path);
    }
    validate::check(&config, places)?;
    if read_files {
        read_passwords(&mut config, places)?;
        for (name, set) in &mut config.prefix_sets {
            set.read(directory).map_err(|error| Fault::new(error).at(places.of(&["prefix-set", name, "file"])))?;
        }
    }
    Ok(config)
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
