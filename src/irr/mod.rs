//! `peregrine irr refresh`: fetches the IRR objects that the configuration names, and has the router use the answers.

mod bgpq4;
mod store;

use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use peregrine_common::api::controlplane::ExtraRequest;
use peregrine_common::configuration::{Config, Irr, IrrList, IrrObject};
use serde::Serialize;

use self::store::Store;
use crate::output::units::counted;
use crate::output::{Format, Output};
use crate::router::{File, if_running};

/// Public servers limit the connections from one address.
const QUERIES_AT_ONCE: usize = 4;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Fetch the lists with bgpq4, and apply them to the running router
    Refresh(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// The objects to fetch. The default is all that the file names
    #[arg(value_name = "OBJECT")]
    objects: Vec<IrrObject>,
    /// Use an answer even if it is empty or much smaller than the last
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

#[derive(Serialize)]
struct Report {
    lists: Vec<Refreshed>,
    /// The sets that changed in the router. `None` if it is not running.
    changes: Option<Vec<String>>,
}

#[derive(Default, Serialize)]
struct Refreshed {
    object: String,
    list: String,
    /// How many entries are kept now.
    entries: usize,
    changed: bool,
    /// Why the list is as it was.
    error: Option<String>,
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Command::Refresh(args) = self;
        let config = Config::load_settings(args.file.path())?;
        let mut queries = config.irr_queries();
        for object in &args.objects {
            ensure!(queries.iter().any(|(named, _)| *named == object), "no set in the file names {object}");
        }
        queries.retain(|(object, _)| args.objects.is_empty() || args.objects.contains(object));
        let lists = if queries.is_empty() { Vec::new() } else { args.refresh_all(&config.irr, queries.into_iter())? };
        let applied = if_running(args.file.router()?.all(&ExtraRequest::ReloadIrr));
        let report = Report { lists, changes: applied.as_ref().ok().cloned().flatten() };
        args.format.print(&report, |out, report| describe(out, report, applied.is_ok()))?;
        applied.context("the answers are kept, but the router has not applied them")?;
        if !config.filter_set_names().is_empty() {
            let filters = args.file.router()?.tell(&peregrine_common::api::dataplane::ExtraRequest::ReloadIrr);
            if_running(filters).context("the answers are kept, but the filters have not taken them")?;
        }
        let failed = report.lists.iter().filter(|list| list.error.is_some()).count();
        ensure!(failed == 0, "{} not refreshed", counted(failed, "list was", "lists were"));
        Ok(())
    }
}

impl Args {
    fn refresh_all<'a>(
        &self,
        irr: &Irr,
        queries: impl Iterator<Item = (&'a IrrObject, IrrList)> + Send,
    ) -> Result<Vec<Refreshed>> {
        let (store, queries) = (Store::open(irr)?, Mutex::new(queries));
        let next = || queries.lock().unwrap_or_else(PoisonError::into_inner).next();
        let work =
            || Vec::from_iter(std::iter::from_fn(next).map(|(object, list)| self.refresh(irr, &store, object, list)));
        let mut lists: Vec<Refreshed> = std::thread::scope(|scope| {
            let workers = Vec::from_iter((0..QUERIES_AT_ONCE).map(|_| scope.spawn(work)));
            workers.into_iter().flat_map(|worker| worker.join().expect("a query's thread ended normally")).collect()
        });
        lists.sort_by(|a, b| (&a.object, &a.list).cmp(&(&b.object, &b.list)));
        Ok(lists)
    }

    fn refresh(&self, irr: &Irr, store: &Store<'_>, object: &IrrObject, list: IrrList) -> Refreshed {
        let mut outcome = Refreshed { object: object.to_string(), list: list.to_string(), ..Refreshed::default() };
        let mut attempt = || {
            let old = store.entries(object, list)?;
            outcome.entries = old.len();
            let new = bgpq4::fetch(irr, object, list)?;
            // A list that is empty because `--force` made it so may stay empty.
            if !self.force && (new != old || !irr.file(object, list).exists()) {
                let hint =
                    |why| anyhow::anyhow!("{why}; if that is right, run `peregrine irr refresh --force {object}`");
                store.check(&old, &new).map_err(hint)?;
            }
            store.keep(object, list, &new)?;
            (outcome.entries, outcome.changed) = (new.len(), new != old);
            anyhow::Ok(())
        };
        if let Err(error) = attempt() {
            let why = format!("{error:#}");
            // The command's own output has the cause, should even this fail.
            let _ = store.note_failure(object, list, &why);
            outcome.error = Some(why);
        }
        outcome
    }
}

fn describe(out: &mut Output, Report { lists, changes }: &Report, answered: bool) -> Result<()> {
    for Refreshed { object, list, entries, changed, error } in lists {
        match error {
            Some(why) if *entries == 0 => out.line(format_args!("{object}: still no {list}, as {why}"))?,
            Some(why) => out.line(format_args!("{object}: kept the last good {entries} {list}, as {why}"))?,
            None if *changed => out.line(format_args!("{object}: now {entries} {list}"))?,
            None => {}
        }
    }
    let fetched = counted(lists.iter().filter(|list| list.error.is_none()).count(), "list is", "lists are");
    match changes {
        Some(changes) => out.line(format_args!(
            "{fetched} up to date, and {} in the router.",
            counted(changes.len(), "set changed", "sets changed")
        )),
        None if answered => out.line(format_args!("{fetched} up to date. The router is not running.")),
        None => Ok(()),
    }
}
