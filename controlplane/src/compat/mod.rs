//! Released functions that take types which the product has outgrown. Each converts them and calls its successor.

use std::collections::HashMap;
pub(crate) mod link;

use std::sync::Arc;

use peregrine_common::config::{Config, Endpoint, PolicyName};
use peregrine_common::host::Host;
use tokio::sync::watch;

use self::link::Inbox;
use crate::policy::{Compiler, Policy};
use crate::session::{self, Sessions, Startup};

/// Every policy of one released configuration.
#[derive(Clone, Debug)]
pub struct Policies(HashMap<PolicyName, Arc<Policy>>);

impl Policies {
    /// Compiles every policy of `config`.
    pub fn compile(config: &Config) -> Policies {
        let compiler = Compiler::new(Arc::new(config.into()));
        let names = config.policies.keys().cloned().map(PolicyName::Named).chain([PolicyName::All, PolicyName::None]);
        Policies(names.map(|name| (name.clone(), compiler.get(&name))).collect())
    }

    /// An unknown name, which loading refuses, accepts nothing.
    pub fn get(&self, name: &PolicyName) -> Arc<Policy> {
        self.0.get(name).unwrap_or(&self.0[&PolicyName::None]).clone()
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
        mut host: watch::Receiver<Arc<Host>>,
        startup: Startup,
        inbox: Inbox,
        registry: &prometheus::Registry,
    ) -> Sessions {
        let (publish, converted) = watch::channel(Arc::new((&**host.borrow_and_update()).into()));
        tokio::spawn(async move {
            while host.changed().await.is_ok() && publish.send(Arc::new((&**host.borrow()).into())).is_ok() {}
        });
        Sessions::spawn(Arc::new((&*config).into()), converted, startup, link::forward_to(inbox), registry)
    }

    /// Applies `config`. When it returns, the RIB has been told of each session that [`resets`] names.
    pub async fn reconfigure(&self, config: Arc<Config>) {
        self.apply(Arc::new((&*config).into())).await;
    }
}
