//! Lasting faults that the operator must hear of.
//!
//! Whatever finds a fault reports it here, once or at every check. It is logged when it begins and when it ends, and
//! meanwhile `show status`, `doctor` and the metric `peregrine_problems` show it. One that loses traffic also makes
//! `/health` fail. Like the log, the list belongs to the whole process.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use prometheus::proto::MetricFamily;
use serde::{Deserialize, Serialize};

use crate::metrics::Page;

/// The most problems of one kind that are kept. Further ones are left out until some have ended.
const MAX_OF_A_KIND: usize = 256;

static CURRENT: Mutex<List> = Mutex::new(List(BTreeMap::new()));

/// How much a [`Problem`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Severity {
    /// The router works, more slowly or not as was probably meant.
    Warning,
    /// Traffic or sessions are being lost, or will be. `/health` fails.
    Error,
}

/// A fault, its cause and its fix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// A fixed name in kebab-case, for scripts and metrics.
    pub kind: String,
    /// What it is about, such as an interface or a neighbour. There is one problem of a kind for each subject.
    pub subject: String,
    pub severity: Severity,
    /// What is wrong and why, in a sentence that follows the subject and a colon.
    pub message: String,
    /// A command or a setting that mends it.
    pub fix: Option<String>,
}

impl Problem {
    /// A problem of [`Severity::Error`].
    pub fn error(kind: &'static str, subject: impl Into<String>, message: impl Into<String>) -> Problem {
        Problem { severity: Severity::Error, ..Problem::warning(kind, subject, message) }
    }

    /// A problem of [`Severity::Warning`].
    pub fn warning(kind: &'static str, subject: impl Into<String>, message: impl Into<String>) -> Problem {
        let (subject, message) = (subject.into(), message.into());
        Problem { kind: kind.into(), subject, severity: Severity::Warning, message, fix: None }
    }

    /// The same problem, with the command or setting that mends it.
    pub fn with_fix(self, fix: impl Into<String>) -> Problem {
        Problem { fix: Some(fix.into()), ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.subject, self.message)?;
        self.fix.iter().try_for_each(|fix| write!(f, " (fix: {fix})"))
    }
}

/// Reports a problem, in place of any of the same kind and subject.
pub fn raise(problem: Problem) {
    list().raise(problem);
}

/// Ends the problem of this kind and subject, if there is one.
pub fn clear(kind: &str, subject: &str) {
    list().end(kind, |ended| ended == subject);
}

/// Reports all the problems of a kind that a check found, and ends the others of that kind.
pub fn replace(kind: &str, found: impl IntoIterator<Item = Problem>) {
    let found = found.into_iter().take(MAX_OF_A_KIND).collect();
    list().replace(kind, found);
}

/// This process's problems, in order of kind and subject.
pub fn current() -> Vec<Problem> {
    list().0.values().flat_map(BTreeMap::values).cloned().collect()
}

fn list() -> MutexGuard<'static, List> {
    CURRENT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Problems by kind and then by subject.
#[derive(Default)]
struct List(BTreeMap<String, BTreeMap<String, Problem>>);

impl List {
    fn raise(&mut self, problem: Problem) {
        let of_kind = self.0.entry(problem.kind.clone()).or_default();
        let known = of_kind.get(&problem.subject).map(|known| known.severity);
        if known.is_none() && of_kind.len() >= MAX_OF_A_KIND {
            return;
        }
        // A message may hold a count that changes at every check, so a new text alone is not logged.
        match problem.severity {
            severity if known == Some(severity) => {}
            Severity::Warning => tracing::warn!("{problem}"),
            Severity::Error => tracing::error!("{problem}"),
        }
        of_kind.insert(problem.subject.clone(), problem);
    }

    fn end(&mut self, kind: &str, has_ended: impl Fn(&str) -> bool) {
        let Some(of_kind) = self.0.get_mut(kind) else { return };
        for (subject, _) in of_kind.extract_if(.., |subject, _| has_ended(subject)) {
            tracing::info!("{subject}: the problem {kind} has ended");
        }
    }

    fn replace(&mut self, kind: &str, found: Vec<Problem>) {
        self.end(kind, |subject| found.iter().all(|problem| problem.subject != subject));
        found.into_iter().for_each(|problem| self.raise(problem));
    }
}

/// The counts of problems, for `/metrics`.
pub(crate) fn families() -> Vec<MetricFamily> {
    let (problems, mut page) = (current(), Page::default());
    for (severity, name) in [(Severity::Warning, "warning"), (Severity::Error, "error")] {
        let count = problems.iter().filter(|problem| problem.severity == severity).count();
        page.count("problems", "Problems that `show status` lists.", &[("severity", name)], count as u64);
    }
    page.families()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_ends_only_the_problems_of_its_own_kind_and_the_list_is_bounded() {
        let mut list = List::default();
        list.raise(Problem::error("other", "eth1", "is lost"));
        list.replace("deaf", ["eth1", "eth2"].map(|port| Problem::error("deaf", port, "hears nothing")).into());
        list.replace("deaf", vec![Problem::error("deaf", "eth2", "still hears nothing").with_fix("reboot")]);
        let texts: Vec<_> = list.0.values().flat_map(BTreeMap::values).map(Problem::to_string).collect();
        assert_eq!(texts, ["eth2: still hears nothing (fix: reboot)", "eth1: is lost"]);

        (0..1000).for_each(|number| list.raise(Problem::warning("many", number.to_string(), "")));
        assert_eq!(list.0["many"].len(), MAX_OF_A_KIND);
    }
}
