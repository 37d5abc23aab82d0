//! UPDATE and ROUTE-REFRESH messages into an [`UpdateBatch`], with the error handling of RFC 7606.
//!
//! One pass checks the attributes where they lie, and a second copies the good ones to the batch in canonical form.
//! Only syntax is checked here. The RIB checks what depends on the router: loops, the first AS and next hops.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;

use peregrine_common::configuration::PeerKind;
use peregrine_common::{AfiSafi, Family, PerAfiSafi, PerFamily};
use smallvec::SmallVec;

use super::as4::Widener;
use super::attrs::{Attribute, Attrs, AttrsBuf, NextHop, code, flag};
use super::batch::{Item, Refresh, UpdateBatch};
use super::check;
pub use super::check::{Fault, Treatment};
use super::flowspec::{self, RuleUpdate};
use super::frame::{Frame, split_counted};
use super::negotiation::split_short;
use super::nlri;
use super::notification::{Notification, reason};
use crate::link::Format;

/// Reads the messages of one session.
#[derive(Debug)]
pub struct Decoder {
    format: Format,
    families: PerAfiSafi<bool>,
    kind: PeerKind,
    widener: Widener,
    large_communities: Vec<[u8; 12]>,
    carries_rules: bool,
    /// What the neighbour has said of FlowSpec since [`Decoder::take_rules`].
    rules: Vec<RuleUpdate>,
}

/// What the first pass finds in the path attributes.
#[derive(Default)]
struct Parsed<'a> {
    attributes: SmallVec<[Attribute<'a>; 16]>,
    seen: [u64; 4],
    next_hop: Option<[u8; 4]>,
    reach: Option<&'a [u8]>,
    unreach: Option<&'a [u8]>,
    fault: Option<Fault>,
}

impl Parsed<'_> {
    #[inline]
    fn has_seen(&self, code: u8) -> bool {
        self.seen[usize::from(code / 64)] & 1 << (code % 64) != 0
    }

    /// Records a fault. Of several, the one with the strongest treatment counts (RFC 7606 section 3h).
    #[cold]
    fn record_fault(&mut self, treatment: Treatment, attribute: u8, problem: &'static str) {
        if self.fault.is_none_or(|worst| treatment > worst.treatment) {
            self.fault = Some(Fault { treatment, attribute, problem });
        }
    }

    fn withdraws(&self) -> bool {
        self.fault.is_some_and(|fault| fault.treatment == Treatment::Withdraw)
    }
}

impl Decoder {
    /// A decoder for a neighbour of `kind` that sends the unicast routes of `families` in `format`.
    pub fn new(format: Format, families: PerFamily<bool>, kind: PeerKind) -> Decoder {
        Decoder::for_session(format, PerAfiSafi::from_unicast(families), kind)
    }

    /// A decoder for a neighbour of `kind` with which `families` and `format` were negotiated.
    pub fn for_session(format: Format, families: PerAfiSafi<bool>, kind: PeerKind) -> Decoder {
        let (widener, carries_rules) = (Widener::default(), families.flowspec().next().is_some());
        Decoder { format, families, kind, widener, large_communities: Vec::new(), carries_rules, rules: Vec::new() }
    }

    /// What the messages since the last call said of FlowSpec, for which an [`UpdateBatch`] has no place.
    pub fn take_rules(&mut self) -> Vec<RuleUpdate> {
        std::mem::take(&mut self.rules)
    }

    /// Adds what the body of an UPDATE says to `batch`, and returns what was wrong with it, if anything.
    ///
    /// # Errors
    /// The NOTIFICATION to send if the routes cannot be found, so that the session must end. The batch is unchanged.
    pub fn update(&mut self, body: &[u8], batch: &mut UpdateBatch) -> Result<Option<Fault>, Notification> {
        let before = (batch.items.len(), batch.nlri.len());
        self.read_update(body, batch).inspect_err(|_| {
            batch.items.truncate(before.0);
            batch.nlri.truncate(before.1);
        })
    }

    /// Adds a ROUTE-REFRESH to `batch`, unless its family or subtype is unknown to this session.
    ///
    /// # Errors
    /// The NOTIFICATION to send if a marker of enhanced route refresh has the wrong length (RFC 7313 section 5).
    pub fn refresh(&self, frame: Frame<'_>, batch: &mut UpdateBatch) -> Result<(), Notification> {
        let Some((family, subtype)) = read_refresh(frame)? else { return Ok(()) };
        batch.items.extend(self.negotiated_unicast(family).map(|family| Item::Refresh(family, subtype)));
        Ok(())
    }

    /// Keeps a ROUTE-REFRESH for [`Decoder::take_rules`], if it is about FlowSpec.
    pub(crate) fn refresh_rules(&mut self, frame: Frame<'_>) {
        if let Ok(Some((family, subtype))) = read_refresh(frame)
            && let Some(family) = self.negotiated_flowspec(family)
        {
            self.rules.push(RuleUpdate::Refresh(AfiSafi::flowspec(family), subtype));
        }
    }

    /// The IP version of the AFI/SAFI with this `code`, if that is FlowSpec and was negotiated.
    fn negotiated_flowspec(&self, code: [u8; 3]) -> Option<Family> {
        AfiSafi::from_code(code).filter(|&afi_safi| self.families[afi_safi])?.as_flowspec()
    }

    /// The IP version of the AFI/SAFI with this `code`, if that is unicast and was negotiated.
    #[inline]
    fn negotiated_unicast(&self, code: [u8; 3]) -> Option<Family> {
        AfiSafi::from_code(code).filter(|&afi_safi| self.families[afi_safi])?.as_unicast()
    }

    fn read_update(&mut self, body: &[u8], batch: &mut UpdateBatch) -> Result<Option<Fault>, Notification> {
        const IPV4: [u8; 3] = AfiSafi::Ipv4Unicast.code();
        let (withdrawn, rest) = split_counted(body).ok_or(reason::MALFORMED_ATTRIBUTE_LIST)?;
        let (attributes, announced) = split_counted(rest).ok_or(reason::MALFORMED_ATTRIBUTE_LIST)?;
        let mut parsed = Parsed::default();
        self.check_attributes(attributes, !announced.is_empty(), &mut parsed)?;

        // An UPDATE with no routes may be an End-of-RIB marker (RFC 4724 section 2).
        if withdrawn.is_empty() && announced.is_empty() {
            let ended = match (attributes.len(), parsed.unreach) {
                (0, _) => Some(IPV4),
                (6 | 7, Some(&[high, low, safi])) if parsed.fault.is_none() => Some([high, low, safi]),
                _ => None,
            };
            if let Some(family) = ended {
                batch.items.extend(self.negotiated_unicast(family).map(Item::EndOfRib));
                self.rules.extend(self.negotiated_flowspec(family).map(AfiSafi::flowspec).map(RuleUpdate::EndOfRib));
                return Ok(None);
            }
        }
        let announces = !announced.is_empty() || parsed.reach.is_some();
        if !announces && parsed.withdraws() {
            // The routes may be hidden in the broken attribute (RFC 7606 section 5.2).
            return Err(reason::MALFORMED_ATTRIBUTE_LIST.into());
        }

        // Withdrawals go first, so that a prefix that is in both stays (RFC 4271 section 4.3).
        let nlri = self.read_nlri(IPV4, withdrawn, batch, &mut parsed).ok_or(reason::INVALID_NETWORK)?;
        push_withdrawal(batch, nlri);
        if let Some(value) = parsed.unreach {
            let nlri = value.split_first_chunk().and_then(|(&afi, nlri)| self.read_nlri(afi, nlri, batch, &mut parsed));
            push_withdrawal(batch, nlri.ok_or_else(|| malformed(code::MP_UNREACH, value))?);
        }
        if !announces {
            self.read_rules(&mut parsed)?;
            return Ok(parsed.fault);
        }

        let ipv4 = self.read_nlri(IPV4, announced, batch, &mut parsed).ok_or(reason::INVALID_NETWORK)?;
        let ipv4 = (ipv4, parsed.next_hop.map(|octets| IpAddr::from(octets).into()));
        let multiprotocol = match parsed.reach {
            Some(value) => {
                self.read_reach(value, batch, &mut parsed).ok_or_else(|| malformed(code::MP_REACH, value))?
            }
            None => (0..0, None),
        };
        let mandatory = [code::ORIGIN, code::AS_PATH, code::NEXT_HOP];
        for &code in &mandatory[..if ipv4.0.is_empty() { 2 } else { 3 }] {
            if !parsed.has_seen(code) {
                parsed.record_fault(Treatment::Withdraw, code, "is missing");
            }
        }
        self.read_rules(&mut parsed)?;
        let mut written = None;
        for (nlri, next_hop) in [ipv4, multiprotocol] {
            match next_hop.filter(|_| !nlri.is_empty() && !parsed.withdraws()) {
                Some(next_hop) => {
                    let attrs =
                        written.get_or_insert_with(|| self.write_attributes(&mut parsed.attributes, &mut batch.attrs));
                    batch.items.push(Item::Announce { attrs: attrs.clone(), next_hop, nlri });
                }
                None => push_withdrawal(batch, nlri),
            }
        }
        Ok(parsed.fault)
    }

    /// Takes the FlowSpec rules out of an UPDATE that has no other cause to end the session.
    #[inline]
    fn read_rules(&mut self, parsed: &mut Parsed<'_>) -> Result<(), Notification> {
        if self.carries_rules { self.read_any_rules(parsed) } else { Ok(()) }
    }

    #[inline(never)]
    fn read_any_rules(&mut self, parsed: &mut Parsed<'_>) -> Result<(), Notification> {
        let (mut withdrawn, mut announced, mut next_hop) = (Vec::new(), Vec::new(), &[][..]);
        for (code, value, flows) in
            [(code::MP_UNREACH, parsed.unreach, &mut withdrawn), (code::MP_REACH, parsed.reach, &mut announced)]
        {
            let Some((&afi_safi, mut nlri)) = value.and_then(<[u8]>::split_first_chunk) else { continue };
            let Some(family) = self.negotiated_flowspec(afi_safi) else { continue };
            let broken = || malformed(code, value.unwrap_or_default());
            if code == code::MP_REACH {
                let (address, rest) = split_short(nlri).ok_or_else(broken)?;
                (next_hop, nlri) = (address, rest.get(1..).ok_or_else(broken)?);
            }
            let fault;
            (*flows, fault) = flowspec::read_flows(family, nlri).ok_or_else(broken)?;
            // A wrong length could make what follows a malformed rule look like other rules, so none is trusted.
            fault.into_iter().for_each(|fault| parsed.record_fault(Treatment::Withdraw, code, fault.0));
        }
        if parsed.withdraws() {
            withdrawn.append(&mut announced);
        }
        self.rules.extend((!withdrawn.is_empty()).then_some(RuleUpdate::Withdraw(withdrawn)));
        if !announced.is_empty() {
            let mut bytes = Vec::new();
            self.write_attributes(&mut parsed.attributes, &mut bytes);
            let mut attrs = AttrsBuf::from(Attrs(&bytes));
            flowspec::name_redirect_target(&mut attrs, next_hop);
            self.rules.push(RuleUpdate::Announce(attrs, announced));
        }
        Ok(())
    }

    #[inline]
    fn check_attributes<'a>(
        &self,
        mut bytes: &'a [u8],
        needs_next_hop: bool,
        parsed: &mut Parsed<'a>,
    ) -> Result<(), Notification> {
        let is_multiprotocol = |code| matches!(code, code::MP_REACH | code::MP_UNREACH);
        while !bytes.is_empty() {
            let Some((attribute, rest)) = Attribute::split(bytes) else {
                let code = bytes.get(1).copied().unwrap_or(0);
                if is_multiprotocol(code) {
                    return Err(reason::MALFORMED_ATTRIBUTE_LIST.into());
                }
                parsed.record_fault(Treatment::Withdraw, code, "runs past the end of the attributes");
                break;
            };
            bytes = rest;
            let Attribute { flags, code, value } = attribute;
            if parsed.has_seen(code) {
                if is_multiprotocol(code) {
                    return Err(reason::MALFORMED_ATTRIBUTE_LIST.into());
                }
                parsed.record_fault(Treatment::Discard, code, "comes a second time");
                continue;
            }
            parsed.seen[usize::from(code / 64)] |= 1 << (code % 64);
            if is_multiprotocol(code) && flags & (flag::OPTIONAL | flag::TRANSITIVE) != flag::OPTIONAL {
                parsed.record_fault(Treatment::Withdraw, code, "has the wrong flags");
            }
            match code {
                code::MP_REACH => parsed.reach = Some(value),
                code::MP_UNREACH => parsed.unreach = Some(value),
                // NEXT_HOP is ignored where all routes are in MP_REACH (RFC 4760 section 3).
                code::NEXT_HOP if !needs_next_hop => {}
                _ => match check::attribute(attribute, self.kind, self.format.four_octet_asn) {
                    Ok(Some(_)) if code == code::NEXT_HOP => parsed.next_hop = value.try_into().ok(),
                    Ok(Some(attribute)) => parsed.attributes.push(attribute),
                    Ok(None) => {}
                    Err(fault) => parsed.record_fault(fault.treatment, code, fault.problem),
                },
            }
        }
        Ok(())
    }

    /// Adds NLRI to the batch's vector and returns their place, or `None` if they are malformed.
    #[inline]
    fn read_nlri(
        &self,
        family: [u8; 3],
        bytes: &[u8],
        batch: &mut UpdateBatch,
        parsed: &mut Parsed<'_>,
    ) -> Option<Range<usize>> {
        let start = batch.nlri.len();
        match self.negotiated_unicast(family) {
            _ if bytes.is_empty() => {}
            Some(family) => nlri::read(bytes, family, self.format.add_path[family], &mut batch.nlri)?,
            None if self.negotiated_flowspec(family).is_some() => {}
            None => parsed.record_fault(Treatment::Ignore, 0, "has routes of a family that was not negotiated"),
        }
        Some(start..batch.nlri.len())
    }

    fn read_reach(
        &self,
        value: &[u8],
        batch: &mut UpdateBatch,
        parsed: &mut Parsed<'_>,
    ) -> Option<(Range<usize>, Option<NextHop>)> {
        let (&[high, low, safi, length], rest) = value.split_first_chunk()?;
        let (next_hop, rest) = rest.split_at_checked(length.into())?;
        let (_reserved, nlri) = rest.split_first()?;
        let nlri = self.read_nlri([high, low, safi], nlri, batch, parsed)?;
        let next_hop = match (self.negotiated_unicast([high, low, safi]), next_hop) {
            (None, _) => None,
            (Some(Family::Ipv4), &[a, b, c, d]) => Some(IpAddr::from([a, b, c, d]).into()),
            (Some(Family::Ipv4), _) if !self.format.extended_next_hop => {
                ipv6_next_hop(next_hop)?;
                parsed.record_fault(
                    Treatment::Withdraw,
                    code::MP_REACH,
                    "has an IPv6 next hop, which was not negotiated",
                );
                None
            }
            (Some(_), _) => Some(ipv6_next_hop(next_hop)?),
        };
        Some((nlri, next_hop))
    }

    /// Appends the checked attributes to `out` in canonical form, and returns where they are.
    #[inline]
    fn write_attributes(&mut self, attributes: &mut [Attribute<'_>], out: &mut Vec<u8>) -> Range<usize> {
        let start = out.len();
        if !attributes.is_sorted_by_key(|attribute| attribute.code) {
            attributes.sort_unstable_by_key(|attribute| attribute.code);
        }
        for &attribute in &*attributes {
            if attribute.code == code::LARGE_COMMUNITIES {
                Attribute { value: self.without_duplicates(attribute.value), ..attribute }.write(out);
            } else if self.format.four_octet_asn {
                attribute.write(out);
            } else {
                self.widener.write(attribute, attributes, out);
            }
        }
        start..out.len()
    }

    /// The large communities in `value`, each once (RFC 8092 section 3). The order changes only if there are duplicates.
    fn without_duplicates<'a>(&'a mut self, value: &'a [u8]) -> &'a [u8] {
        let distinct = &mut self.large_communities;
        distinct.clear();
        distinct.extend(value.as_chunks().0);
        distinct.sort_unstable();
        distinct.dedup();
        if distinct.as_flattened().len() == value.len() { value } else { distinct.as_flattened() }
    }
}

/// The AFI/SAFI and the subtype of a ROUTE-REFRESH, unless the subtype is unknown.
fn read_refresh(frame: Frame<'_>) -> Result<Option<([u8; 3], Refresh)>, Notification> {
    match *frame.body() {
        // A request may go on with outbound route filters, which we do not offer.
        [high, low, 0, safi, ..] => Ok(Some(([high, low, safi], Refresh::Request))),
        [high, low, 1, safi] => Ok(Some(([high, low, safi], Refresh::Begin))),
        [high, low, 2, safi] => Ok(Some(([high, low, safi], Refresh::End))),
        [_, _, 3..=255, ..] => Ok(None),
        _ => Err(Notification::new(reason::BAD_REFRESH_LENGTH, frame.bytes)),
    }
}

#[inline]
fn push_withdrawal(batch: &mut UpdateBatch, nlri: Range<usize>) {
    if !nlri.is_empty() {
        batch.items.push(Item::Withdraw { nlri });
    }
}

/// The NOTIFICATION for a malformed MP_REACH or MP_UNREACH (RFC 4760 section 7).
#[cold]
fn malformed(code: u8, value: &[u8]) -> Notification {
    let mut attribute = Vec::new();
    Attribute::new(code, value).write(&mut attribute);
    Notification::new(reason::BAD_OPTIONAL_ATTRIBUTE, &attribute)
}

/// Reads the next hop of an MP_REACH. RFC 2545 asks for a global address and perhaps a link-local one. Routers with no
/// global address send `::` or the link-local one in its place, and some pad a global one with `::`.
fn ipv6_next_hop(bytes: &[u8]) -> Option<NextHop> {
    let (addresses @ ([_] | [_, _]), []) = bytes.as_chunks::<16>() else { return None };
    let addresses = addresses.iter().map(|&octets| Ipv6Addr::from(octets));
    let link_local = addresses.clone().rfind(Ipv6Addr::is_unicast_link_local);
    let global = addresses.take(1).find(|address| !address.is_unspecified() && !address.is_unicast_link_local());
    Some(match global {
        Some(address) => NextHop { address: address.into(), link_local },
        None => IpAddr::from(link_local.unwrap_or(Ipv6Addr::UNSPECIFIED)).into(),
    })
}
