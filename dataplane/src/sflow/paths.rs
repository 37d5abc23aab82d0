//! The BGP attributes of the routes that sampled packets take, asked of the control plane and remembered for a while.
//!
//! The control plane is told only the FIB's prefixes, never a packet's addresses, and its answers are not trusted.
//! It gets at most one bounded question in each turn of the exporter, and none for a second after it has failed.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use peregrine_common::api::controlplane::ExtraRequest;
use peregrine_common::api::flows::BestPath;
use peregrine_common::{Asn, Prefix, control};

use super::observation::Observation;
use crate::fib::Route;

/// How long an answer is used before the question is asked again, and how long at most if it cannot be.
const FRESH: Duration = Duration::from_secs(2);
const USABLE: Duration = Duration::from_secs(30);
const MAX_REMEMBERED: usize = 1 << 16;
const TIMEOUT: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);
/// More than the longest honest answer.
const MAX_ANSWER_BYTES: u64 = 4 << 20;

struct Answer {
    path: Option<Arc<BestPath>>,
    /// The route's next-hop group at that time. With another, the best path has surely changed.
    group: u16,
    at: Instant,
}

#[derive(Default)]
pub struct Paths {
    answers: HashMap<Prefix, Answer>,
    failed_at: Option<Instant>,
}

impl Paths {
    /// Gives the ends of `observations` their paths. Returns how many of them lack an answer for some end.
    pub async fn attach(&mut self, controlplane: &Path, observations: &mut [Observation]) -> u64 {
        let wanted = self.wanted(observations, Instant::now());
        if !wanted.is_empty() && self.failed_at.is_none_or(|at| at.elapsed() >= RETRY) {
            match ask(controlplane, wanted.keys().copied().collect()).await {
                Some(paths) => self.remember(wanted, paths),
                None => self.failed_at = Some(Instant::now()),
            }
        }
        let (mut unanswered, now) = (0, Instant::now());
        // The attributes of a control plane that does not answer may be those of routes that it has lost.
        let age = if self.failed_at.is_some() { FRESH } else { USABLE };
        for observation in observations {
            let mut complete = true;
            for end in &mut observation.ends {
                let Some(route) = end.route else { continue };
                let answer = self.answer(route, now, age);
                complete &= answer.is_some();
                end.path = answer.and_then(|answer| answer.path.clone());
            }
            unanswered += u64::from(!complete);
        }
        unanswered
    }

    fn answer(&self, route: Route, now: Instant, age: Duration) -> Option<&Answer> {
        self.answers.get(&route.prefix).filter(|answer| answer.group == route.group && now < answer.at + age)
    }

    /// The routes to ask for, with their groups. Destinations go first, since a flood's sources may be countless.
    fn wanted(&self, observations: &[Observation], now: Instant) -> HashMap<Prefix, u16> {
        let routes = [1, 0].into_iter().flat_map(|end| observations.iter().filter_map(move |it| it.ends[end].route));
        let mut wanted = HashMap::default();
        for route in routes.filter(|&route| self.answer(route, now, FRESH).is_none()) {
            wanted.insert(route.prefix, route.group);
            if wanted.len() == BestPath::MAX_PREFIXES {
                break;
            }
        }
        wanted
    }

    fn remember(&mut self, asked: HashMap<Prefix, u16>, paths: Vec<Option<BestPath>>) {
        if self.answers.len() + asked.len() > MAX_REMEMBERED {
            self.answers.clear();
        }
        let at = Instant::now();
        let answer = |((&prefix, &group), path): ((&Prefix, &u16), Option<BestPath>)| {
            (prefix, Answer { path: path.map(Arc::new), group, at })
        };
        self.answers.extend(asked.iter().zip(paths).map(answer));
        self.failed_at = None;
    }
}

async fn ask(controlplane: &Path, prefixes: Vec<Prefix>) -> Option<Vec<Option<BestPath>>> {
    let (count, request) = (prefixes.len(), ExtraRequest::BestPaths { prefixes });
    let answer = tokio::time::timeout(TIMEOUT, control::request_one(controlplane, &request, MAX_ANSWER_BYTES));
    let paths: Vec<Option<BestPath>> = answer.await.ok()?.ok()?;
    let is_short = |path: &BestPath| path.as_path.len().max(path.communities.len()) <= BestPath::MAX_ITEMS;
    (paths.len() == count && paths.iter().flatten().all(is_short)).then_some(paths)
}

/// The AS at which a path begins, unless that is hidden in a set. An empty path begins at `own`.
pub fn origin(path: &BestPath, own: Asn) -> Option<Asn> {
    path.as_path.last().map_or(Some(own), |&(asn, in_set)| (!in_set).then_some(asn))
}
