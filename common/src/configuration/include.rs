//! `include`: finds the files of a configuration, and joins them into one TOML tree.
//!
//! Each file's places are shifted past those of the files before it, so a place in the tree also names its file.

use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{ConfigError, Fault};
use super::source::{Size, Source};
use super::syntax::{self, Node, child, spells};
use super::{List, decode, read_text};

const MAX_FILES: usize = 10_000;
const MAX_DEPTH: usize = 16;

/// The main file, and then those that it includes.
#[derive(Default)]
pub(super) struct Files {
    pub sources: Vec<Source>,
    pub warnings: Vec<String>,
    size: Size,
    /// The real paths of all that were read, and of those whose includes are being read.
    seen: std::collections::HashSet<PathBuf>,
    open: Vec<PathBuf>,
}

impl Files {
    /// Adds a file with the given text, and the files that it includes. After an error, those read so far remain.
    pub fn add(&mut self, path: &Path, text: String) -> Result<(), ConfigError> {
        let base = self.sources.last().map_or(0, |last| last.base + last.code.len() + 1);
        let source = Source::new(path, text, base, &mut self.size);
        self.sources.push(source.map_err(|fault| ConfigError::new(fault, &path.to_string_lossy(), ""))?);
        let included = self.included_by_last().map_err(|fault| self.error(fault))?;
        self.open.push(path.canonicalize().unwrap_or_default());
        for (path, span) in included {
            if let Some(text) = self.read(&path).map_err(|fault| self.error(fault.at(span)))? {
                self.add(&path, text)?;
            }
        }
        self.open.pop();
        Ok(())
    }

    /// The files that the newest source names, each with the place that names it.
    fn included_by_last(&mut self) -> Result<Vec<(PathBuf, Range<usize>)>, Fault> {
        let Some(source) = self.sources.last() else { return Ok(Vec::new()) };
        let head = parse(source, &source.code[..source.head])?;
        let Some(include) = child(&head, "include") else { return Ok(Vec::new()) };
        let mut found = Vec::new();
        for entry in include.get_ref().as_array().map_or(std::slice::from_ref(include), |list| list) {
            for pattern in decode::decode_key::<List<String>>("include", entry)?.iter() {
                let paths = matching(source.directory(), pattern).map_err(|fault| fault.at(entry.span()))?;
                let directory = source.directory().join(pattern).with_file_name(".");
                if paths.is_empty() && !directory.is_dir() {
                    self.warnings.push(format!("`include` finds nothing, not even the directory, for {pattern:?}"));
                }
                found.extend(paths.into_iter().map(|path| (path, entry.span())));
                if found.len() > MAX_FILES {
                    return Err(too_many().at(entry.span()));
                }
            }
        }
        Ok(found)
    }

    /// The text of a file to include, unless it is part of the configuration already.
    fn read(&mut self, path: &Path) -> Result<Option<String>, Fault> {
        let unreadable = |error| Fault::new(format!("cannot read {}: {error}", path.display()));
        let real = path.canonicalize().map_err(unreadable)?;
        if let Some(first) = self.open.iter().position(|open| *open == real) {
            let names = self.open[first..].iter().chain([&real]).filter_map(|path| path.file_name());
            let cycle = Vec::from_iter(names.map(|name| name.to_string_lossy())).join(" includes ");
            return Err(Fault::new(format!("these files form a cycle: {cycle}")));
        }
        if !real.is_file() {
            return Err(Fault::new(format!("{} is not a file", path.display()))
                .help("to include the files of a directory, write \"conf.d/*.toml\""));
        } else if !self.seen.insert(real) {
            return Ok(None);
        } else if self.sources.len() >= MAX_FILES {
            return Err(too_many());
        } else if self.open.len() > MAX_DEPTH {
            return Err(Fault::new(format!("includes are more than {MAX_DEPTH} deep")));
        }
        read_text(path).map(Some).map_err(unreadable)
    }

    /// All the files as one tree.
    pub fn tree(&self) -> Result<Node<'_>, Fault> {
        let mut all = DeTable::new();
        for source in &self.sources {
            let root = parse(source, &source.code)?;
            super::load::check_version(&root)?;
            let DeValue::Table(table) = root.into_inner() else { continue };
            let is_spent = |key: &str| spells(key, "include") || source.base > 0 && spells(key, "format-version");
            let table = table.into_iter().filter(|(key, _)| !is_spent(key.get_ref())).collect();
            if all.is_empty() { all = table } else { self.merge(&mut all, table, true)? }
        }
        Ok(Spanned::new(0..0, DeValue::Table(all)))
    }

    /// Tables are joined key by key, and lists such as `[[neighbor]]` grow. A policy's rules stand in one file, so that
    /// their order never depends on the names of files.
    fn merge<'a>(&self, into: &mut DeTable<'a>, from: DeTable<'a>, top: bool) -> Result<(), Fault> {
        for (key, node) in from {
            let earlier = match top {
                true => into.iter_mut().find(|(name, _)| spells(name.get_ref(), key.get_ref())).map(|(_, node)| node),
                false => into.get_mut(&key),
            };
            let Some(earlier) = earlier else {
                into.insert(key, node);
                continue;
            };
            let first = earlier.span();
            match (earlier.get_mut(), node.into_inner()) {
                (DeValue::Table(into), DeValue::Table(from)) => self.merge(into, from, false)?,
                (DeValue::Array(into), DeValue::Array(from)) if top => from.into_iter().for_each(|it| into.push(it)),
                _ => {
                    let message = format!("`{}` is also set at {}", key.get_ref(), self.line_of(&first));
                    return Err(Fault::new(message).help("it may stand in one file only").at(key.span()));
                }
            }
        }
        Ok(())
    }

    /// The file that a place in the tree is in.
    pub fn source_of(&self, span: &Range<usize>) -> &Source {
        &self.sources[self.sources.partition_point(|source| source.base <= span.start) - 1]
    }

    /// A place as `FILE:LINE`.
    pub fn line_of(&self, span: &Range<usize>) -> String {
        let source = self.source_of(span);
        let before = source.text.get(..source.locate(span).start).unwrap_or_default();
        format!("{}:{}", source.path.display(), before.matches('\n').count() + 1)
    }

    pub fn error(&self, mut fault: Fault) -> ConfigError {
        let source = self.source_of(fault.span.as_ref().unwrap_or(&(0..0)));
        fault.span = fault.span.map(|span| source.locate(&span));
        ConfigError::new(fault, &source.path.to_string_lossy(), &source.text)
    }
}

fn too_many() -> Fault {
    Fault::new(format!("a configuration may have at most {MAX_FILES} files"))
}

/// The files that a pattern names, in the order of their names. As in a shell, a wildcard passes over hidden files.
fn matching(directory: &Path, pattern: &str) -> Result<Vec<PathBuf>, Fault> {
    if !pattern.contains(['*', '?', '[']) {
        return Ok(vec![directory.join(pattern)]);
    } else if pattern.contains("**") {
        return Err(Fault::new("`include` has no `**`").help("name each level, as in \"conf.d/*/*.toml\""));
    }
    let whole = Path::new(&glob::Pattern::escape(&directory.to_string_lossy())).join(pattern);
    let paths = glob::glob(&whole.to_string_lossy());
    let paths = paths.map_err(|error| Fault::new(format!("{pattern:?} is not a pattern: {}", error.msg)))?;
    let hidden = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    let shown = paths.filter(|path| !path.as_ref().is_ok_and(|path| hidden(path)) || hidden(Path::new(pattern)));
    let unreadable = |error: glob::GlobError| format!("cannot read {}: {}", error.path().display(), error.error());
    shown.take(MAX_FILES + 1).map(|path| path.map_err(unreadable).map_err(Fault::new)).collect()
}

/// Parses `code`, which starts where the source's does.
fn parse<'a>(source: &Source, code: &'a str) -> Result<Node<'a>, Fault> {
    match syntax::parse(code) {
        Ok(root) if source.base == 0 => Ok(root),
        Ok(root) => Ok(shifted(root, source.base)),
        Err(mut fault) => {
            fault.span = Some(shift(fault.span.unwrap_or_default(), source.base));
            Err(fault)
        }
    }
}

fn shift(span: Range<usize>, by: usize) -> Range<usize> {
    span.start + by..span.end + by
}

fn shifted(node: Node<'_>, by: usize) -> Node<'_> {
    let span = shift(node.span(), by);
    let value = match node.into_inner() {
        DeValue::Array(items) => DeValue::Array(items.into_iter().map(|item| shifted(item, by)).collect()),
        DeValue::Table(table) => {
            let moved = |(key, node): (Spanned<_>, _)| {
                (Spanned::new(shift(key.span(), by), key.into_inner()), shifted(node, by))
            };
            DeValue::Table(table.into_iter().map(moved).collect())
        }
        plain => plain,
    };
    Spanned::new(span, value)
}
