//! Compiles the policies of one configuration, for each neighbour that uses them.

use std::borrow::Cow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;
use peregrine_common::Asn;
use peregrine_common::configuration::{
    self, Config, Direction, ExpandError, Expander, Neighbor, PolicyList, PolicyName, Scope,
};
use tracing::error;

use super::condition::Conditions;
use super::sets::Sets;
use super::{Policy, Rule, Step};

/// Neighbours whose lists expand alike get one [`Policy`], and all policies share the rules that have no variables.
pub(crate) struct Compiler {
    config: Arc<Config>,
    state: Mutex<State>,
    reads_interface: bool,
}

struct State {
    expander: Expander<Arc<Policy>>,
    rules: Rules,
}

struct Rules {
    sets: Sets,
    /// By the address of the rule as written, which `config` keeps in place.
    compiled: HashMap<usize, Rule>,
    reads_interface: bool,
}

impl Compiler {
    /// Compiles all that can be known in advance, so that the RIB's thread need not.
    pub fn new(config: Arc<Config>) -> Compiler {
        let rules = Rules { sets: Sets::new(config.clone()), compiled: HashMap::default(), reads_interface: false };
        let state = Mutex::new(State { expander: Expander::default(), rules });
        let compiler = Compiler { config, state, reads_interface: false };
        let config = &compiler.config;
        for neighbor in &config.neighbors {
            for (list, direction) in [(&neighbor.import, Direction::Import), (&neighbor.export, Direction::Export)] {
                let scope = Scope::of_neighbor(&config.router, neighbor, neighbor.asn, direction);
                list.iter().for_each(|list| _ = compiler.remembered(list, &scope));
            }
        }
        let sources = &config.redistribute;
        for list in [&sources.connected, &sources.statics, &sources.kernel, &config.kernel.export].into_iter().flatten()
        {
            compiler.of_router(list);
        }
        let reads_interface = compiler.lock().rules.reads_interface;
        Compiler { reads_interface, ..compiler }
    }

    /// Whether any policy in use matches on `interface`.
    pub fn reads_interface(&self) -> bool {
        self.reads_interface
    }

    /// A policy that is about no neighbour. One that cannot be expanded, which loading refuses, accepts nothing.
    pub fn of_router(&self, list: &PolicyList) -> Arc<Policy> {
        self.remembered(list, &Scope::of_router(&self.config.router)).unwrap_or_default()
    }

    /// [`Compiler::of_router`] for a single policy.
    pub fn get(&self, name: &PolicyName) -> Arc<Policy> {
        self.of_router(&name.into())
    }

    /// The policy of a session whose neighbour is in `peer_as`. If it cannot be expanded for that AS, which can happen
    /// only where the file leaves the AS open, it accepts nothing.
    pub fn of_neighbor(
        &self,
        list: &PolicyList,
        neighbor: &Neighbor,
        peer_as: Asn,
        direction: Direction,
    ) -> Arc<Policy> {
        let scope = Scope::of_neighbor(&self.config.router, neighbor, neighbor.asn.or(Some(peer_as)), direction);
        let policy = match neighbor.asn {
            Some(_) => self.remembered(list, &scope),
            // Strangers choose these AS numbers, so nothing is kept for them.
            None => Expander::default().expand(&self.config, (list, &scope), |steps| self.lock().rules.policy(steps)),
        };
        policy.unwrap_or_else(|why| {
            error!("neighbor {}: no route of AS {peer_as} passes {list}: {why}", neighbor.endpoint);
            Arc::default()
        })
    }

    fn remembered(&self, list: &PolicyList, scope: &Scope) -> Result<Arc<Policy>, ExpandError> {
        let State { expander, rules } = &mut *self.lock();
        expander.expand(&self.config, (list, scope), |steps| rules.policy(steps))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Rules {
    fn policy(&mut self, steps: Vec<configuration::Step<'_>>) -> Arc<Policy> {
        let places = steps.iter().map(|step| step.place.clone()).collect();
        let steps = steps.into_iter().map(|step| Step {
            rule: match step.rule {
                None => Rule::default(),
                Some(Cow::Owned(bound)) => compile(&bound, &mut self.sets),
                Some(Cow::Borrowed(written)) => {
                    let known = self.compiled.entry(std::ptr::from_ref(written).addr());
                    known.or_insert_with(|| compile(written, &mut self.sets)).clone()
                }
            },
            action: step.action,
            skip_on_miss: step.skip_on_miss as u32,
            skip_on_match: step.skip_on_match as u32,
        });
        let policy = Policy::new(steps.collect(), places);
        self.reads_interface |= policy.reads_interface;
        Arc::new(policy)
    }
}

fn compile(rule: &configuration::Rule, sets: &mut Sets) -> Rule {
    Rule {
        when: Conditions::compile(&rule.when, sets),
        unless: rule.unless.as_ref().map(|unless| Conditions::compile(unless, sets)),
        set: rule.has_edits().then(|| Arc::new(rule.set.clone())),
    }
}
