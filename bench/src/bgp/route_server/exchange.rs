//! The clients of an exchange: what each announces and has registered, and the table that each is due.

use anyhow::Result;
use fastrand::Rng;
use peregrine_common::{Asn, Family, Prefix};
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::as_path::{SegmentKind, write_segments};
use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf, code};
use peregrine_controlplane::wire::batch::Nlri;
use peregrine_controlplane::wire::encode;

use crate::bgp::bogons;
use crate::bgp::feed::{Feed, Offer, Pool, Table};
use crate::bgp::rig::Neighbor;

pub(super) const CLIENTS: usize = 200;
/// The route server's AS. It and the clients' have two octets, so that standard communities can name them.
pub(super) const SERVER: u32 = 64_000;
/// The prefixes in an UPDATE, and the most UPDATEs that have different prefixes.
const RUN: usize = 6;
const MAX_RUNS: usize = 13_400;

pub(super) fn client_asn(client: usize) -> Asn {
    Asn(SERVER + 1 + client as u32)
}

/// What a client asks the route server to do with a route.
enum Control {
    Nothing,
    NotTo(Vec<usize>),
    OnlyTo(Vec<usize>),
    Prepend { to: usize, times: usize },
}

/// One UPDATE of one client.
struct Announcement {
    client: usize,
    /// The attributes without the control communities, which is how other clients get them.
    attrs: AttrsBuf,
    control: Control,
    /// The control communities are large ones.
    large: bool,
    /// Import accepts the path, and the prefixes are registered.
    acceptable: bool,
}

/// What a client has in the IRR.
#[derive(Clone, Default)]
pub(super) struct Registered {
    pub prefixes: Vec<Prefix>,
    pub origins: Vec<Asn>,
}

pub(super) struct Exchange {
    /// The prefixes that are announced.
    pub table: Table,
    pub registered: Vec<Registered>,
    /// Runs of prefixes of one family, each with its announcements, best first.
    runs: Vec<(Vec<Prefix>, Vec<Announcement>)>,
}

impl Exchange {
    /// Spreads a sample of `full` over the clients. As at a real exchange, a few have most of the routes: the n-th
    /// has 1/n as many as the first. A quarter of the prefixes come from a second client too, by a longer path. A client
    /// registers twice as many prefixes as it announces, but leaves out one UPDATE in fifty.
    pub fn generate(full: &Table, pool: &Pool) -> Exchange {
        let mut random = Rng::with_seed(1);
        let (table, registered) = (Table::default(), vec![Registered::default(); CLIENTS]);
        let mut exchange = Exchange { table, registered, runs: Vec::new() };
        for block in full.prefixes.chunks((full.prefixes.len() / MAX_RUNS).max(2 * RUN)) {
            let same_family = block.iter().copied().take_while(|prefix| prefix.family() == block[0].family());
            let listed = Vec::from_iter(same_family.take(2 * RUN));
            let run = listed[..listed.len().min(RUN)].to_vec();
            let first = pick_client(&mut random);
            let second = Some(pick_client(&mut random)).filter(|&second| second != first && random.u8(..4) == 0);

            let (mut attrs, mut announcements) = (AttrsBuf::from(pool.draw(&mut random)), Vec::new());
            let mut path = Vec::from_iter(attrs.view().as_path().asns());
            let origin = path[path.len() - 1];
            for client in [first].into_iter().chain(second) {
                let is_registered = random.u8(..50) > 0;
                if is_registered {
                    exchange.registered[client].prefixes.extend(&listed);
                    exchange.registered[client].origins.push(origin);
                }
                let mut bytes = Vec::new();
                write_segments(SegmentKind::Sequence, [client_asn(client)].into_iter().chain(path.clone()), &mut bytes);
                attrs.set(code::AS_PATH, &bytes);
                strip_control(&mut attrs);
                let acceptable = is_registered && is_hygienic(attrs.view());
                let (control, large) = (Control::draw(&mut random), random.bool());
                announcements.push(Announcement { client, attrs: attrs.clone(), control, large, acceptable });
                path.push(origin);
            }
            run.iter().for_each(|&prefix| _ = exchange.table.add(prefix));
            exchange.runs.push((run, announcements));
        }
        exchange
    }

    pub fn routes(&self) -> usize {
        self.runs.iter().map(|(prefixes, announcements)| prefixes.len() * announcements.len()).sum()
    }

    /// All that a client sends.
    pub fn feed(&self, client: usize) -> Result<Feed> {
        let mut feed = Feed::default();
        for (prefixes, announcements) in &self.runs {
            for announcement in announcements.iter().filter(|it| it.client == client) {
                let (attrs, nlri) = (announcement.as_sent(), Vec::from_iter(prefixes.iter().copied().map(Nlri::from)));
                let next_hop = Neighbor(client).address(prefixes[0].family()).into();
                encode::announce(&mut feed.messages, &Format::default(), attrs.view(), &next_hop, &nlri)?;
            }
        }
        Family::ALL.into_iter().for_each(|family| encode::end_of_rib(&mut feed.messages, family));
        Ok(feed)
    }

    /// For each client, the best route to each prefix among those that it may have (RFC 7947 section 2.3).
    pub fn due_tables(&self) -> Vec<Feed> {
        let mut tables = Vec::from_iter((0..CLIENTS).map(|_| Feed::default()));
        for (prefixes, announcements) in &self.runs {
            let routed = prefixes.iter().filter(|prefix| !bogons::contains(prefix));
            let places = Vec::from_iter(routed.filter_map(|prefix| self.table.place(prefix)));
            for (client, table) in tables.iter_mut().enumerate() {
                if let Some(offer) = announcements.iter().find_map(|announcement| announcement.offer_to(client)) {
                    table.offers.extend(places.iter().map(|&place| (place as u32, offer)));
                }
            }
        }
        tables
    }
}

fn pick_client(random: &mut Rng) -> usize {
    ((CLIENTS as f64 + 1.0).powf(random.f64()) as usize - 1).min(CLIENTS - 1)
}

/// Whether attributes pass the route server's loop check and the rules of Peregrine's `hygiene` policy.
fn is_hygienic(attrs: Attrs<'_>) -> bool {
    let wrong = |asn: Asn| matches!(asn.0, 0 | 23_456 | SERVER | 64_496..=131_071 | 4_200_000_000..);
    !attrs.as_path().asns().any(wrong)
}

/// Removes the communities that would mean something to the route server, and cuts the list to what it accepts.
fn strip_control(attrs: &mut AttrsBuf) {
    let harmless = attrs.view().communities().filter(|community| !matches!(community >> 16, 0 | SERVER));
    let kept = Vec::from_iter(harmless.take(50));
    attrs.remove_all(&[code::COMMUNITIES, code::LARGE_COMMUNITIES]);
    kept.into_iter().for_each(|community| attrs.add_community(community));
}

impl Control {
    /// One UPDATE in six has control communities.
    fn draw(random: &mut Rng) -> Control {
        let some =
            |random: &mut Rng, most| Vec::from_iter((0..random.usize(1..=most)).map(|_| random.usize(..CLIENTS)));
        match random.u8(..100) {
            0..10 => Control::NotTo(some(random, 5)),
            10..12 => Control::OnlyTo(some(random, 20)),
            12..17 => Control::Prepend { to: random.usize(..CLIENTS), times: random.usize(1..=3) },
            _ => Control::Nothing,
        }
    }
}

impl Announcement {
    /// The attributes with the control communities.
    fn as_sent(&self) -> AttrsBuf {
        let mut attrs = self.attrs.clone();
        let asn = |&client: &usize| client_asn(client).0;
        // The standard form, if there is one, and the last two fields of the large form.
        let mut add = |standard: Option<u32>, function: u32, about: u32| match standard.filter(|_| !self.large) {
            Some(community) => attrs.add_community(community),
            None => {
                let mut community = [0; 12];
                community.copy_from_slice([SERVER, function, about].map(u32::to_be_bytes).as_flattened());
                attrs.add_item(code::LARGE_COMMUNITIES, community);
            }
        };
        match &self.control {
            Control::Nothing => {}
            Control::NotTo(clients) => clients.iter().map(asn).for_each(|asn| add(Some(asn), 0, asn)),
            Control::OnlyTo(clients) => {
                add(Some(SERVER), 0, 0);
                clients.iter().map(asn).for_each(|asn| add(Some(SERVER << 16 | asn), 1, asn));
            }
            Control::Prepend { to, times } => add(None, 100 + *times as u32, asn(to)),
        }
        attrs
    }

    /// The route as `client` is to get it, if it may have it.
    fn offer_to(&self, client: usize) -> Option<Offer> {
        match &self.control {
            _ if !self.acceptable || client == self.client => None,
            Control::NotTo(clients) if clients.contains(&client) => None,
            Control::OnlyTo(clients) if !clients.contains(&client) => None,
            &Control::Prepend { to, times } if to == client => {
                let mut attrs = self.attrs.clone();
                attrs.prepend(SegmentKind::Sequence, &vec![client_asn(self.client); times]);
                Some(Offer::of(attrs.view()))
            }
            _ => Some(Offer::of(self.attrs.view())),
        }
    }
}
