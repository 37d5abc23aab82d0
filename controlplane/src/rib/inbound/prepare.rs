//! The part of import that needs no table, done for a whole batch of UPDATEs on a thread of its own.
//!
//! For each UPDATE, that thread makes the checks, runs the policy for the first prefix, and drafts the attribute set
//! that results. For the other prefixes it only repeats the policy's questions about the prefix. The RIB then has
//! little more to do than store the routes, unless its tables know something unusual about one.
//!
//! The thread is only a help. The RIB prepares a batch itself if the thread has not begun it, or used rules that are no
//! longer in force. Sessions never wait for the thread, so no policy can delay a keepalive.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use foldhash::HashMap;

use super::import::{Facts, Import, Screened};
use crate::link::SessionId;
use crate::policy::Questions;
use crate::rib::table::{Draft, Outcome};
use crate::wire::attrs::{Attrs, AttrsBuf, NextHop};
use crate::wire::batch::{Item, Nlri, UpdateBatch};

/// A batch of fewer prefixes is done sooner than another thread could be woken for it.
const MIN_PREFIXES: usize = 128;
/// Batches that may wait for the thread. The RIB prepares any further ones.
const MAX_WAITING: usize = 4096;

/// A session's UPDATEs on their way to the RIB.
pub struct Batch {
    pub updates: UpdateBatch,
    /// One of the two threads has begun to prepare the batch.
    claimed: AtomicBool,
    prepared: OnceLock<Arc<Prepared>>,
}

impl Batch {
    pub fn new(updates: UpdateBatch) -> Arc<Batch> {
        Arc::new(Batch { updates, claimed: AtomicBool::new(false), prepared: OnceLock::new() })
    }

    /// Prepares the batch ahead of the RIB, unless the RIB has begun to.
    pub fn prepare_ahead(&self, import: &Arc<Import>) {
        if !self.claimed.swap(true, Ordering::Relaxed) {
            self.prepared.get_or_init(|| Prepared::new(import, &self.updates));
        }
    }

    /// The batch as `import` prepares it. If the other thread is at work on it, this waits.
    pub fn prepared(&self, import: &Arc<Import>) -> Arc<Prepared> {
        self.claimed.store(true, Ordering::Relaxed);
        let prepare = || Prepared::new(import, &self.updates);
        let prepared = self.prepared.get_or_init(prepare);
        if Arc::ptr_eq(&prepared.import, import) { prepared.clone() } else { prepare() }
    }
}

/// What one set of import rules makes of a batch, for routes about which the tables know nothing unusual.
pub struct Prepared {
    import: Arc<Import>,
    /// One for each announcement of the batch.
    announcements: Vec<Drafted>,
    drafts: Vec<u8>,
    /// For each prefix of the batch, whether its announcement's draft is for it.
    fits: Vec<bool>,
}

struct Drafted {
    screened: Screened,
    /// The draft's place in [`Prepared::drafts`], which is empty if there is none.
    draft: Range<usize>,
    nlri: Range<usize>,
    tells_valid_apart: bool,
}

/// The prepared part of import for one announcement.
#[derive(Clone, Copy)]
pub struct Preparation<'a> {
    pub(super) screened: Screened,
    pub(super) draft: Draft<'a>,
    /// For each prefix, whether `draft` is for it.
    pub(super) fits: &'a [bool],
    /// The draft is not for routes that are RPKI or ASPA valid.
    pub(super) tells_valid_apart: bool,
}

impl Prepared {
    fn new(import: &Arc<Import>, updates: &UpdateBatch) -> Arc<Prepared> {
        let mut prepared = Prepared {
            import: import.clone(),
            announcements: Vec::with_capacity(updates.items.len().next_power_of_two()),
            drafts: Vec::with_capacity((updates.attrs.len() + 44 * updates.items.len()).next_power_of_two()),
            fits: vec![false; updates.nlri.len()],
        };
        let (mut edited, mut questions) = (AttrsBuf::default(), Questions::default());
        for item in &updates.items {
            let Item::Announce { attrs, next_hop, nlri } = item else { continue };
            let (attrs, start) = (Attrs(&updates.attrs[attrs.clone()]), prepared.drafts.len());
            let (screened, prefixes) = (import.screen(attrs), &updates.nlri[nlri.clone()]);
            questions.clear();
            if prepared.draft((attrs, *next_hop, prefixes), &screened, &mut edited, &mut questions).is_some() {
                for (at, (fits, Nlri { prefix, .. })) in
                    prepared.fits[nlri.clone()].iter_mut().zip(prefixes).enumerate()
                {
                    *fits =
                        import.unroutable(prefix).is_none() && (at == 0 || import.answers_alike(&questions, prefix));
                }
            }
            let (draft, tells_valid_apart) = (start..prepared.drafts.len(), questions.tells_valid_apart());
            prepared.announcements.push(Drafted { screened, draft, nlri: nlri.clone(), tells_valid_apart });
        }
        Arc::new(prepared)
    }

    /// Drafts the set for an announcement's first prefix. `None` if that takes something that only the RIB has.
    #[inline]
    fn draft(
        &mut self,
        (attrs, next_hop, nlri): (Attrs<'_>, NextHop, &[Nlri]),
        screened: &Screened,
        edited: &mut AttrsBuf,
        questions: &mut Questions,
    ) -> Option<Draft<'_>> {
        if screened.wants_blackhole || self.import.reads_interface() {
            return None;
        }
        let route = (nlri.first()?.prefix, attrs, next_hop, None);
        let (tags, outcome) = match self.import.admit_asking(route, screened, Facts::USUAL, edited, None, questions) {
            Err(rejection) => (screened.tags, Outcome::Rejected(rejection)),
            Ok(new) if new.next_hop.is_some() => return None,
            Ok(new) => {
                let attrs = if new.edited { edited.view() } else { attrs };
                (new.tags, Outcome::Accepted { attrs, received_next_hop: None })
            }
        };
        Some(Draft::write(&mut self.drafts, attrs, tags, outcome))
    }

    /// The preparation of the batch's `index`-th announcement.
    #[inline]
    pub fn get(&self, index: usize) -> Option<Preparation<'_>> {
        let Drafted { screened, draft, nlri, tells_valid_apart } = self.announcements.get(index)?;
        (!draft.is_empty()).then(|| Preparation {
            screened: *screened,
            draft: Draft(&self.drafts[draft.clone()]),
            fits: &self.fits[nlri.clone()],
            tells_valid_apart: *tells_valid_apart,
        })
    }
}

/// The import rules of each session, as the RIB last told the import thread. An entry dies with its rules.
#[derive(Clone, Default)]
pub struct SessionImports(Arc<Mutex<HashMap<SessionId, Weak<Import>>>>);

impl SessionImports {
    fn lock(&self) -> MutexGuard<'_, HashMap<SessionId, Weak<Import>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set(&self, session: SessionId, import: &Arc<Import>) {
        let mut all = self.lock();
        if all.len() == all.capacity() {
            all.retain(|_, import| import.strong_count() > 0);
        }
        all.insert(session, Arc::downgrade(import));
    }
}

/// The way to the import thread, which ends with the last of these.
#[derive(Clone)]
pub struct ImportThread(SyncSender<(SessionId, Weak<Batch>)>);

impl ImportThread {
    pub fn spawn(imports: SessionImports) -> std::io::Result<ImportThread> {
        let (sender, batches) = mpsc::sync_channel::<(SessionId, Weak<Batch>)>(MAX_WAITING);
        std::thread::Builder::new().name("import".into()).spawn(move || {
            for (session, batch) in batches {
                let import = imports.lock().get(&session).and_then(Weak::upgrade);
                if let Some((batch, import)) = batch.upgrade().zip(import) {
                    batch.prepare_ahead(&import);
                }
            }
        })?;
        Ok(ImportThread(sender))
    }

    /// Has the thread prepare a batch, if that is worth it. This never blocks.
    pub fn offer(&self, session: SessionId, batch: &Arc<Batch>) {
        if batch.updates.nlri.len() >= MIN_PREFIXES {
            let _ = self.0.try_send((session, Arc::downgrade(batch)));
        }
    }
}
