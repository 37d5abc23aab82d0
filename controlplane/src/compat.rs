//! Released functions that take types which the product has outgrown. Each converts them and calls its successor.

use std::sync::Arc;

use peregrine_common::config::{Config, Endpoint};
use peregrine_common::host::Host;
use tokio::sync::watch;

use crate::link::Inbox;
use crate::policy::Policies;
use crate::session::{self, Sessions, Startup};

impl Policies {
    /// [`Policies::new`] for the released configuration.
    pub fn compile(config: &Config) -> Policies {
        Policies::new(&config.into())
    }
}

/// The `[[neighbor]]` tables of `old` whose sessions would reset or end under `new`.
pub fn resets(old: &Config, new: &Config) -> Vec<Endpoint> {
    session::planned_resets(&old.into(), &new.into())
}

impl Sessions {
    /// Listens, and starts every configured neighbour. It must be called inside the runtime.
    pub fn start(
        config: Arc<Config>,
        host: watch::Receiver<Arc<Host>>,
        startup: Startup,
        inbox: Inbox,
        registry: &prometheus::Registry,
    ) -> Sessions {
        Sessions::spawn(Arc::new((&*config).into()), host, startup, inbox, registry)
    }

    /// Applies `config`. When it returns, the RIB has been told of each session that [`resets`] names.
    pub async fn reconfigure(&self, config: Arc<Config>) {
        self.apply(Arc::new((&*config).into())).await;
    }
}
