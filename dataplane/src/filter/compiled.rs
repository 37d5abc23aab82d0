//! Making the classifiers of a configuration's filters.

use std::sync::Arc;

use peregrine_common::configuration::{Config, FilterAction};
use peregrine_common::{Family, PerFamily};
use peregrine_ebpf::RuleMemory;

use super::ruleset::Filter;
use super::{Installed, Ruleset, handover};
use crate::classifier::{Block, Error, Image, SetIndex, compile_bit_vectors, compile_with_sets};

/// The size of the rule memory if the file does not set one, unless the filters need more.
const USUAL_MEMORY_BYTES: usize = 64 << 20;

/// A family's tree of the prefix sets.
pub(super) enum Tree {
    New(Image),
    /// The sets have not changed.
    Kept(Block),
}

/// A list of rules.
pub(super) struct List {
    pub classifiers: PerFamily<Image>,
    /// In a list that selects packets for the kernel, whether each rule does.
    pub for_kernel: Vec<bool>,
}

pub(super) struct CompiledFilter {
    pub own: List,
    /// The lists of fragments and of replies, if it has `kernel` rules.
    pub handover: Option<[List; 2]>,
}

pub struct Compiled {
    pub ruleset: Arc<Ruleset>,
    pub(super) trees: PerFamily<(SetIndex, Tree)>,
    pub(super) filters: Vec<CompiledFilter>,
}

/// Makes sure that the dataplane can compile a configuration's filters, and has room for them twice. The configuration must
/// have read the sets that they name.
///
/// # Errors
///
/// A sentence that names the limit that they are past.
pub fn check_filters(config: &Config) -> Result<(), String> {
    let compiled = Compiled::new(Ruleset::of(config), None)?;
    let size = compiled.memory_size(config.dataplane.as_ref().and_then(|dataplane| dataplane.rule_memory_mib), 0);
    if 2 * compiled.bytes() < size as usize {
        Ok(())
    } else {
        Err(Error::OutOfMemory { needed: 2 * compiled.bytes(), size }.to_string())
    }
}

fn for_both<T>(mut make: impl FnMut(Family) -> Result<T, Error>) -> Result<PerFamily<T>, Error> {
    Ok(PerFamily { ipv4: make(Family::Ipv4)?, ipv6: make(Family::Ipv6)? })
}

impl Compiled {
    /// Shares the trees of `earlier` if the sets are the same.
    pub fn new(ruleset: Ruleset, earlier: Option<&Installed>) -> Result<Compiled, String> {
        let sets: Vec<_> = ruleset.sets.values().cloned().collect();
        let trees = for_both(|family| match earlier.filter(|it| it.ruleset.sets == ruleset.sets) {
            Some(earlier) => Ok((earlier.trees[family].0.clone(), Tree::Kept(earlier.trees[family].1.clone()))),
            None => SetIndex::build(family, &sets).map(|(index, image)| (index, Tree::New(image))),
        });
        let trees = trees.map_err(|error| format!("the filters' prefix sets cannot be used: {error}"))?;
        let index = |family| Some(&trees[family].0);
        let compile_filter = |filter: &Filter| {
            let selection = |select: fn(&Filter, Family) -> handover::Selection| {
                let rules = PerFamily::from_fn(|family| select(filter, family));
                let matches = |family| Vec::from_iter(rules[family].iter().map(|it| &it.0));
                let classifiers = for_both(|family| compile_bit_vectors(family, &matches(family), index(family)))?;
                Ok(List { classifiers, for_kernel: rules.ipv4.iter().map(|it| it.1).collect() })
            };
            let classifiers =
                for_both(|family| compile_with_sets(family, &Vec::from_iter(&filter.matches[family]), index(family)))?;
            let lists = || Ok::<_, Error>([selection(handover::fragments)?, selection(handover::replies)?]);
            let handover = filter.has(FilterAction::Kernel).then(lists).transpose()?;
            Ok::<_, Error>(CompiledFilter { own: List { classifiers, for_kernel: Vec::new() }, handover })
        };
        let (mut filters, mut bytes) = (Vec::new(), 0);
        for filter in &ruleset.filters {
            let compiled =
                compile_filter(filter).map_err(|error| format!("filter {:?} cannot be used: {error}", filter.name))?;
            bytes += compiled.bytes();
            if bytes > *RuleMemory::SIZES.end() as usize {
                return Err(Error::OutOfMemory { needed: bytes, size: *RuleMemory::SIZES.end() }.to_string());
            }
            filters.push(compiled);
        }
        Ok(Compiled { ruleset: Arc::new(ruleset), trees, filters })
    }

    /// The rule memory that it adds.
    fn bytes(&self) -> usize {
        let tree = |family| if let Tree::New(image) = &self.trees[family].1 { image.bytes() } else { 0 };
        Family::ALL.into_iter().map(tree).chain(self.filters.iter().map(CompiledFilter::bytes)).sum()
    }

    /// The size for the rule memory. It must hold these filters beside the `used` bytes that are in force, and later
    /// the next filters beside these.
    pub fn memory_size(&self, configured_mib: Option<u32>, used: u32) -> u32 {
        let needed = 2 * self.bytes() + self.bytes().max(used as usize);
        let bytes = configured_mib.map_or(USUAL_MEMORY_BYTES, |mib| (mib as usize) << 20).max(needed);
        bytes.next_power_of_two().min(*RuleMemory::SIZES.end() as usize) as u32
    }
}

impl CompiledFilter {
    fn bytes(&self) -> usize {
        let lists = self.handover.iter().flatten().chain([&self.own]);
        lists.map(|list| list.classifiers.ipv4.bytes() + list.classifiers.ipv6.bytes()).sum()
    }
}
