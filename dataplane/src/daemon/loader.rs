//! Reading the configuration again. Large filters take a while to read and compile, and failover must not wait for
//! that, so it is done on another thread and the router's task only takes the result.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use peregrine_common::api::dataplane::Reloaded;
use peregrine_common::configuration::Config;
use tokio::sync::Mutex;

use super::Handle;
use crate::filter::{Compiled, Installed, Ruleset};

/// A file that has been read, and its filters unless they are those in force.
pub struct Loaded {
    pub file: Config,
    pub filters: Option<Compiled>,
}

impl Loaded {
    fn new(file: Config, current: &Installed) -> Result<Loaded, String> {
        let ruleset = Some(Ruleset::of(&file)).filter(|ruleset| *ruleset != *current.ruleset);
        Ok(Loaded { filters: ruleset.map(|ruleset| Compiled::new(ruleset, Some(current))).transpose()?, file })
    }
}

/// What a reload applies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Nothing,
    /// Only the filters, and only for this long unless another reload follows.
    FiltersFor(Duration),
    Everything,
}

/// The files whose filters name sets from the IRR, each for as long as its filters are in force or may come back.
#[derive(Default)]
struct Sources(Vec<(Config, Weak<Ruleset>)>);

impl Sources {
    fn set(&mut self, ruleset: &Arc<Ruleset>, file: Option<Config>) {
        self.0.retain(|(_, given)| given.strong_count() > 0 && given.as_ptr() != Arc::as_ptr(ruleset));
        self.0.extend(file.map(|file| (file, Arc::downgrade(ruleset))));
    }

    fn file_of(&self, ruleset: &Arc<Ruleset>) -> Option<Config> {
        self.0.iter().find(|(_, given)| given.as_ptr() == Arc::as_ptr(ruleset)).map(|(file, _)| file.clone())
    }
}

#[derive(Clone)]
pub struct Loader {
    router: Handle,
    path: PathBuf,
    /// Reloads take turns by its lock.
    with_irr: Arc<Mutex<Sources>>,
}

fn kept_for_irr(file: &Config) -> Option<Config> {
    let (named, mut kept) = (file.filter_set_names(), (!file.irr_queries().is_empty()).then(|| file.clone())?);
    kept.prefix_sets.retain(|name, _| named.contains(name));
    kept.as_sets.clear();
    (!kept.irr_queries().is_empty()).then_some(kept)
}

impl Loader {
    /// `file` is what the router started with, and `ruleset` its filters.
    pub fn new(router: Handle, path: &Path, file: &Config, ruleset: Arc<Ruleset>) -> Loader {
        let mut with_irr = Sources::default();
        with_irr.set(&ruleset, kept_for_irr(file));
        Loader { router, path: path.to_owned(), with_irr: Arc::new(Mutex::new(with_irr)) }
    }

    async fn load(&self, read: impl FnOnce() -> Result<Config, String> + Send + 'static) -> Result<Loaded, String> {
        let current = self.router.ask(|router| router.filters.current().clone()).await?;
        let load = tokio::task::spawn_blocking(move || Loaded::new(read()?, &current));
        load.await.map_err(|error| error.to_string())?
    }

    pub async fn reload(&self, scope: Scope) -> Result<Reloaded, String> {
        let (mut with_irr, path) = (self.with_irr.lock().await, self.path.clone());
        // A trial that ended while the file is read would bring back filters that it was not compared with.
        if scope != Scope::Nothing {
            self.router.ask(|router| router.filters.hold_trial(true)).await?;
        }
        let loaded = self.load(move || Config::load_for_dataplane(&path).map_err(|error| error.to_string())).await;
        let kept = loaded.as_ref().ok().and_then(|loaded| kept_for_irr(&loaded.file));
        let apply = move |router: &mut super::Router| {
            router.filters.hold_trial(false);
            let before = router.filters.current().ruleset.clone();
            Ok::<_, String>((router.reload(loaded?, scope)?, before, router.filters.current().ruleset.clone()))
        };
        let (reloaded, before, ruleset) = self.router.ask(apply).await??;
        // A trial leaves the filters in force as they are if its own are the same, or have to wait.
        if scope == Scope::Everything || !Arc::ptr_eq(&before, &ruleset) {
            with_irr.set(&ruleset, kept);
        }
        Ok(reloaded)
    }

    /// Reads the IRR's answers again for the filters that are in force, and not the file, which may be half edited.
    pub async fn reload_irr(&self) -> Result<(), String> {
        let mut with_irr = self.with_irr.lock().await;
        let ruleset = self.router.ask(|router| router.filters.current().ruleset.clone()).await?;
        let Some(file) = with_irr.file_of(&ruleset) else { return Ok(()) };
        let Loaded { file, filters } = self.load(move || file.with_current_irr()).await?;
        let apply = move |router: &mut super::Router| {
            if !Arc::ptr_eq(&ruleset, &router.filters.current().ruleset) {
                return Err(
                    "the filters were rolled back meanwhile, and take the new IRR lists at the next refresh".to_owned()
                );
            }
            let new = filters.map(|it| router.filters.install(it, &mut router.rules, &mut router.fib)).transpose()?;
            router.filters.refresh(new);
            router.reconcile();
            Ok(router.filters.current().ruleset.clone())
        };
        with_irr.set(&self.router.ask(apply).await??, Some(file));
        Ok(())
    }
}
