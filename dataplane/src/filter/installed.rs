//! Writing filters to the rule memory.

use std::sync::Arc;

use peregrine_common::configuration::FilterAction;
use peregrine_common::packet_match::Match;
use peregrine_common::{Family, PerFamily};
use peregrine_ebpf::layout::{self, *};

use super::compiled::{List, Tree};
use super::{Choice, Compiled, Ruleset};
use crate::classifier::{Block, Error, Image, MeterId, SetIndex, Store};
use crate::fib::Fib;

const FILTER_WORDS: usize = std::mem::offset_of!(layout::Filter, verdicts) / 4;
const DIRECTORY_WORDS: usize = size_of::<FilterDirectory>() / 4;
/// A [`layout::Filter::first_deep_rule`] that no lookup gives.
const NO_DEEP_RULE: u32 = u32::MAX;

/// Filters that are in the rule memory. They are in force once a directory that names them is published.
pub struct Installed {
    pub ruleset: Arc<Ruleset>,
    pub(super) trees: PerFamily<(SetIndex, Block)>,
    pub blocks: Vec<Block>,
    /// For each filter, its offset.
    pub offsets: Vec<u32>,
    /// For each filter, the meter of each rule and then that of its end.
    pub meters: Vec<Vec<MeterId>>,
}

struct Writer<'a> {
    store: &'a mut Store,
    fib: &'a mut Fib,
    blocks: Vec<Block>,
}

impl Writer<'_> {
    fn write(&mut self, image: &Image) -> Result<u32, Error> {
        let block = self.store.write(image, self.fib)?;
        self.blocks.push(block.clone());
        Ok(block.offset())
    }

    /// Writes a list's classifiers and its [`layout::Filter`], and gives the latter's offset.
    fn write_list(
        &mut self,
        mut list: List,
        trees: &PerFamily<(SetIndex, Block)>,
        verdicts: Vec<u32>,
        first_deep_rule: u32,
        [fragments, replies]: [u32; 2],
    ) -> Result<u32, Error> {
        for family in Family::ALL {
            list.classifiers[family].link(trees[family].1.offset());
            list.classifiers[family].set_verdicts(&verdicts);
        }
        let (ipv4, ipv6) = (self.write(&list.classifiers.ipv4)?, self.write(&list.classifiers.ipv6)?);
        let head: [u32; FILTER_WORDS] = [ipv4, ipv6, verdicts.len() as u32 - 1, first_deep_rule, fragments, replies];
        self.write(&Image::from_words(head.into_iter().chain(verdicts).collect()))
    }
}

fn verdict(action: FilterAction, meter: MeterId) -> u32 {
    let action = match action {
        FilterAction::Accept => VERDICT_ACCEPT,
        FilterAction::Limit => VERDICT_LIMIT,
        FilterAction::Reject => VERDICT_REJECT,
        FilterAction::Kernel => VERDICT_KERNEL,
        _ => VERDICT_DROP,
    };
    action | u32::from(meter.get()) << VERDICT_METER_SHIFT
}

impl Installed {
    /// Writes filters and claims their meters, and changes nothing that is in force. If they are not put in force,
    /// [`Store::keep_meters`] gives their new meters back.
    pub fn new(compiled: Compiled, store: &mut Store, fib: &mut Fib) -> Result<Installed, Error> {
        let Compiled { ruleset, trees, filters } = compiled;
        let wanted: Vec<_> = ruleset.filters.iter().map(|filter| filter.meters()).collect();
        let new = wanted.iter().flatten().filter(|(key, _)| store.find_meter(SLOT_FILTERS, *key).is_none()).count();
        if !store.has_meters(new + 1, fib) {
            return Err(Error::OutOfMeters);
        }
        let claim_all = |wanted: Vec<_>| {
            wanted.into_iter().map(|(key, limit)| store.claim_meter(SLOT_FILTERS, key, limit)).collect()
        };
        let meters = wanted.into_iter().map(claim_all).collect::<Result<Vec<Vec<_>>, _>>()?;

        let mut place = |(index, tree): (SetIndex, Tree)| match tree {
            Tree::New(image) => store.write(&image, fib).map(|block| (index, block)),
            Tree::Kept(block) => Ok((index, block)),
        };
        let trees = PerFamily { ipv4: place(trees.ipv4)?, ipv6: place(trees.ipv6)? };
        let mut writer = Writer { store, fib, blocks: vec![trees.ipv4.1.clone(), trees.ipv6.1.clone()] };
        let mut offsets = Vec::new();
        for ((compiled, filter), meters) in filters.into_iter().zip(&ruleset.filters).zip(&meters) {
            let mut lists = [0; 2];
            for (offset, list) in lists.iter_mut().zip(compiled.handover.into_iter().flatten()) {
                let selects = list.for_kernel.iter().chain([&false]);
                let verdicts = selects.map(|&selects| if selects { VERDICT_KERNEL } else { VERDICT_ACCEPT }).collect();
                *offset = writer.write_list(list, &trees, verdicts, NO_DEEP_RULE, [0; 2])?;
            }
            let actions = filter.rules.iter().map(|rule| rule.action).chain([FilterAction::Accept]);
            let verdicts = actions.zip(meters).map(|(action, &meter)| verdict(action, meter)).collect();
            let is_deep = |it: &Match| it.protocol.is_some() || it.fragment.is_some() || it.tests_transport();
            let first_deep_rule = filter.matches.ipv4.iter().position(is_deep).map_or(NO_DEEP_RULE, |at| at as u32);
            offsets.push(writer.write_list(compiled.own, &trees, verdicts, first_deep_rule, lists)?);
        }
        // Filters for which no directory would fit must be refused now, while that changes nothing.
        let Writer { store, fib, blocks } = writer;
        store.write(&Image::from_words(vec![0; 3 * (DIRECTORY_WORDS + 2 * blocks.len() + 32)]), fib)?;
        Ok(Installed { ruleset, trees, blocks, offsets, meters })
    }

    /// The words of a [`FilterDirectory`] in which these interfaces have these filters.
    pub fn directory(&self, reject_meter: MeterId, choices: impl Iterator<Item = (InterfaceId, Choice)>) -> Vec<u32> {
        let (mut filters, mut any_out) = (vec![[0; 2]; MAX_INTERFACES], false);
        for (id, choice) in choices {
            filters[id.index()] = choice.map(|filter| filter.map_or(UNFILTERED, |filter| self.offsets[filter]));
            any_out |= choice[FILTER_OUT].is_some();
        }
        [&[reject_meter.get().into(), any_out.into()], filters.as_flattened()].concat()
    }
}
