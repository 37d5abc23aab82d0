//! The part of an Adj-RIB-Out that does not follow from the best path: ADD-PATH (RFC 7911), a route-server
//! client's own best path (RFC 7947), and an originated default route.
//!
//! Here any path's change makes a prefix dirty, so a digest of what was sent keeps the unchanged ones off the wire.

use std::hash::BuildHasher;

use foldhash::HashMap;
use peregrine_common::Family;
use smallvec::SmallVec;

use super::encode::Messages;
use super::export::Export;
use crate::rib::table::{Bitmap, Holds, PeerId, PrefixId, Routes, Word, bitmap};
use crate::wire::attrs::{AttrsBuf, NextHop};
use crate::wire::batch::Nlri;

#[derive(Clone, Copy, Default)]
struct Sent {
    /// The path that was sent. Without ADD-PATH there is only one, and this is zero.
    source: (PeerId, u32),
    path_id: u32,
    digest: u64,
}

#[derive(Default)]
pub struct Individual {
    /// The entries that are served here.
    pub entries: Bitmap,
    /// What was sent for each entry, in order of source.
    sent: HashMap<PrefixId, SmallVec<[Sent; 1]>>,
}

impl Individual {
    /// Forgets entries that the shared UPDATEs have taken over.
    pub fn leave(&mut self, (at, bits): Word) {
        let leaving = (at, bits & self.entries.word(at));
        bitmap::ids(leaving).for_each(|id| drop(self.sent.remove(&id)));
        self.entries.subtract(leaving);
    }

    /// Makes every path be sent again.
    pub fn forget_contents(&mut self) {
        self.sent.values_mut().flatten().for_each(|sent| sent.digest = 0);
    }

    /// The identifier under which a path was sent.
    pub fn path_id(&self, id: PrefixId, source: (PeerId, u32)) -> Option<u32> {
        let sent = self.sent.get(&id)?;
        sent.binary_search_by_key(&source, |sent| sent.source).ok().map(|at| sent[at].path_id)
    }

    /// The UPDATEs that bring the neighbour up to date on `ids`, and how many routes were too long for one.
    pub fn encode(
        &mut self,
        routes: &Routes,
        export: &Export,
        to: PeerId,
        ids: &[PrefixId],
        held: &mut Holds,
    ) -> (Messages, u64) {
        type Bucket = (Vec<Nlri>, Vec<PrefixId>);
        let mut buckets: HashMap<(AttrsBuf, NextHop, Family), Bucket> = HashMap::default();
        let mut withdrawn = Vec::new();
        for &id in ids {
            let entry = &routes.table()[id];
            let prefix = entry.prefix;
            let numbered = export.format.add_path[prefix.family()];
            let mut before = self.sent.remove(&id).unwrap_or_default();
            if before.is_empty() && held.contains(id) {
                before.push(Sent::default());
            }
            let mut taken: Vec<u32> = before.iter().map(|sent| sent.path_id).collect();
            taken.sort_unstable();
            let mut unused = (1..).filter(|id| taken.binary_search(id).is_err());

            let mut after = SmallVec::<[Sent; 1]>::new();
            let offers = match routes.table().find(&prefix) == Some(id) {
                true => export.offers(routes, to, &prefix, routes.candidates(&prefix, &entry.paths)),
                false => Ok(Vec::new()),
            };
            for offer in offers.unwrap_or_default() {
                let source =
                    offer.source.filter(|_| numbered).map(|c| (c.path.peer, c.path.path_id())).unwrap_or_default();
                let digest = self.sent.hasher().hash_one((&offer.attrs, offer.next_hop)) | 1;
                let old = before.binary_search_by_key(&source, |sent| sent.source).ok().map(|at| before[at]);
                let path_id = old.map(|old| old.path_id).or_else(|| unused.next().filter(|_| numbered)).unwrap_or(0);
                after.push(Sent { source, path_id, digest });
                if old.is_none_or(|old| old.digest != digest) {
                    let bucket = buckets.entry((offer.attrs, offer.next_hop, prefix.family())).or_default();
                    bucket.0.push(Nlri { prefix, path_id });
                    bucket.1.push(id);
                }
            }
            after.sort_unstable_by_key(|sent| sent.source);
            let kept = |old: &&Sent| after.binary_search_by_key(&old.source, |sent| sent.source).is_ok();
            withdrawn.extend(before.iter().filter(|old| !kept(old)).map(|old| Nlri { prefix, path_id: old.path_id }));

            if entry.paths.is_empty() && after.is_empty() {
                self.entries.remove(id)
            } else {
                self.entries.insert(id)
            }
            if after.is_empty() {
                held.remove(id);
            } else {
                held.insert(id);
                self.sent.insert(id, after);
            }
        }

        let (mut out, mut too_long) = (Messages::default(), 0);
        for ((attrs, next_hop, _), (nlri, ids)) in &buckets {
            out.announce(&export.format, (attrs.view(), next_hop), nlri, |at| {
                too_long += 1;
                withdrawn.push(nlri[at]);
                let sent = self.sent.entry(ids[at]).or_default();
                sent.retain(|sent| sent.path_id != nlri[at].path_id);
                if sent.is_empty() {
                    self.sent.remove(&ids[at]);
                    held.remove(ids[at]);
                }
            });
        }
        out.withdraw(&export.format, withdrawn.into_iter());
        (out, too_long)
    }
}
