//! Reading the configuration again. Large filters take a while to read and compile, and failover must not wait for
//! that, so it is done on another thread and the router's task only takes the result.

use std::path::{Path, PathBuf};
use std::sync::Arc;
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

/// A file, and the filters that it gave.
type Source = (Config, Arc<Ruleset>);

#[derive(Clone)]
pub struct Loader {
    router: Handle,
    path: PathBuf,
    /// The file whose filters are in force, kept only if they name sets from the IRR. Reloads take turns by its lock.
    with_irr: Arc<Mutex<Option<Source>>>,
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
        let with_irr = Arc::new(Mutex::new(kept_for_irr(file).map(|file| (file, ruleset))));
        Loader { router, path: path.to_owned(), with_irr }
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
            Ok::<_, String>((router.reload(loaded?, scope)?, router.filters.current().ruleset.clone()))
        };
        let (reloaded, ruleset) = self.router.ask(apply).await??;
        if scope != Scope::Nothing {
            *with_irr = kept.map(|file| (file, ruleset));
        }
        Ok(reloaded)
    }

    /// Reads the IRR's answers again for the filters that are in force, and not the file, which may be half edited.
    pub async fn reload_irr(&self) -> Result<(), String> {
        let mut with_irr = self.with_irr.lock().await;
        let Some((file, ruleset)) = with_irr.clone() else { return Ok(()) };
        let Loaded { file, filters } = self.load(move || file.with_current_irr()).await?;
        let apply = move |router: &mut super::Router| {
            if !Arc::ptr_eq(&ruleset, &router.filters.current().ruleset) {
                return Err("the filters have been rolled back, and take new IRR lists at the next reload".to_owned());
            }
            let new = filters.map(|it| router.filters.install(it, &mut router.rules, &mut router.fib)).transpose()?;
            router.filters.refresh(new);
            router.reconcile();
            Ok(router.filters.current().ruleset.clone())
        };
        *with_irr = Some((file, self.router.ask(apply).await??));
        Ok(())
    }
}
