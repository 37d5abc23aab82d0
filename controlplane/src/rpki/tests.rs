//! The clients against the `rpki` crate's RTR server, a scripted cache and files.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ::rpki::resources::addr::MaxLenPrefix;
use ::rpki::rtr::payload::{Action, Payload, PayloadRef, Timing};
use ::rpki::rtr::pdu::ProviderAsns;
use ::rpki::rtr::server::{NotifySender, PayloadDiff, PayloadSet, PayloadSource, Server};
use ::rpki::rtr::state::State;
use peregrine_common::{Asn, Prefix, configuration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;

/// The RIB's side: its tables, and every prefix that a change touched.
struct Router {
    clients: Clients,
    state: Arc<Mutex<(Tables, Vec<Prefix>)>>,
}

impl Router {
    fn start(config: &configuration::Rpki) -> Router {
        let state: Arc<Mutex<(Tables, Vec<Prefix>)>> = Arc::default();
        let shared = Arc::clone(&state);
        let sink = move |change| {
            let (tables, touched) = &mut *shared.lock().unwrap();
            touched.extend(tables.apply(change).prefixes);
        };
        Router { clients: Clients::start(Some(config), Arc::new(sink)), state }
    }

    async fn until(&self, what: &str, holds: impl Fn(&Router) -> bool) {
        for _ in 0..6000 {
            if holds(self) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("{what} did not happen: {:?}", self.clients.status());
    }

    async fn until_state(&self, prefix: &str, origin: u32, wanted: Validity) {
        let state =
            |router: &Router| router.state.lock().unwrap().0.validate(&prefix.parse().unwrap(), Some(Asn(origin)));
        self.until(&format!("{prefix} {wanted:?}"), |router| state(router) == wanted).await;
    }

    async fn until_error(&self, text: &str) {
        self.until(text, |router| router.clients.status()[0].last_error.as_ref().is_some_and(|e| e.contains(text)))
            .await;
    }

    fn take_touched(&self) -> Vec<String> {
        self.state.lock().unwrap().1.drain(..).map(|prefix| prefix.to_string()).collect()
    }
}

/// Every set that the cache has served, by serial number.
#[derive(Clone, Default)]
struct History(Arc<Mutex<Vec<Vec<Payload>>>>);

struct Items(Vec<(Payload, Action)>, usize);

impl PayloadDiff for Items {
    fn next(&mut self) -> Option<(PayloadRef<'_>, Action)> {
        self.1 += 1;
        self.0.get(self.1 - 1).map(|(payload, action)| (payload.as_ref(), *action))
    }
}

impl PayloadSet for Items {
    fn next(&mut self) -> Option<PayloadRef<'_>> {
        PayloadDiff::next(self).map(|(payload, _)| payload)
    }
}

impl History {
    fn since(&self, serial: usize) -> (State, Items) {
        let sets = self.0.lock().unwrap();
        let (old, new) = (&sets[serial], &sets[sets.len() - 1]);
        let gone = old.iter().filter(|item| !new.contains(item)).map(|item| (item.clone(), Action::Withdraw));
        let come = new.iter().filter(|item| !old.contains(item)).map(|item| (item.clone(), Action::Announce));
        (State::from_parts(1, (sets.len() as u32 - 1).into()), Items(gone.chain(come).collect(), 0))
    }
}

impl PayloadSource for History {
    type Set = Items;
    type Diff = Items;

    fn ready(&self) -> bool {
        self.0.lock().unwrap().len() > 1
    }

    fn notify(&self) -> State {
        self.since(0).0
    }

    fn full(&self) -> (State, Items) {
        self.since(0)
    }

    fn diff(&self, state: State) -> Option<(State, Items)> {
        Some(self.since(u32::from(state.serial()) as usize))
    }

    fn timing(&self) -> Timing {
        Timing::default()
    }
}

struct Cache {
    address: String,
    history: History,
    notify: NotifySender,
}

impl Cache {
    /// It has no data until it serves some.
    async fn start() -> Cache {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (history, notify) = (History(Arc::new(Mutex::new(vec![Vec::new()]))), NotifySender::new());
        let incoming = futures_util::stream::poll_fn(move |context| {
            listener.poll_accept(context).map(|accepted| Some(accepted.map(|(stream, _)| stream)))
        });
        tokio::spawn(Server::new(incoming, notify.clone(), history.clone()).run());
        Cache { address, history, notify }
    }

    fn serve(&mut self, payloads: &[Payload]) {
        self.history.0.lock().unwrap().push(payloads.to_vec());
        self.notify.notify();
    }
}

fn roa(prefix: &str, asn: u32) -> Payload {
    Payload::origin(prefix.parse::<MaxLenPrefix>().unwrap(), asn.into())
}

fn caches(addresses: &[&String]) -> configuration::Rpki {
    configuration::Rpki { caches: addresses.iter().map(|&address| address.clone()).collect(), ..Default::default() }
}

#[tokio::test]
async fn a_cache_that_starts_without_data_is_followed_through_its_changes() {
    let mut cache = Cache::start().await;
    let router = Router::start(&caches(&[&cache.address]));
    router.until_error("no data yet").await;
    let aspa = Payload::aspa(1.into(), ProviderAsns::try_from_iter([2.into()]).unwrap());
    cache.serve(&[roa("10.0.0.0/8-16", 1), roa("2001:db8::/32", 2), aspa]);
    router.until_state("10.1.0.0/16", 1, Validity::Valid).await;
    assert_eq!(router.take_touched(), ["10.0.0.0/8", "2001:db8::/32"]);
    assert_eq!(router.state.lock().unwrap().0.aspas(), 1);

    cache.serve(&[roa("10.0.0.0/8-16", 1), roa("2001:db8::/32", 3)]);
    router.until_state("2001:db8::/32", 2, Validity::Invalid).await;
    assert_eq!(router.take_touched(), ["2001:db8::/32"]);
    assert_eq!(router.state.lock().unwrap().0.aspas(), 0);
    assert_eq!(router.clients.status()[0].serial, Some(2));
}

#[tokio::test]
async fn caches_add_up_and_a_replaced_one_stands_in_until_its_successor_answers() {
    let (mut first, mut second, mut third) = (Cache::start().await, Cache::start().await, Cache::start().await);
    first.serve(&[roa("10.0.0.0/8", 1), roa("11.0.0.0/8", 1)]);
    second.serve(&[roa("10.0.0.0/8", 1), roa("12.0.0.0/8", 1)]);
    let router = Router::start(&caches(&[&first.address, &second.address]));
    router.until("both caches", |router| router.state.lock().unwrap().0.vrps() == 3).await;
    router.take_touched();

    router.clients.reconfigure(Some(&caches(&[&third.address])));
    router.until_error("no data yet").await;
    third.serve(&[roa("10.0.0.0/8", 1), roa("11.0.0.0/8", 1)]);
    router.until_state("12.0.0.0/8", 1, Validity::NotFound).await;
    assert_eq!(router.take_touched(), ["12.0.0.0/8"]);

    router.clients.reconfigure(None);
    router.until_state("10.0.0.0/8", 1, Validity::NotFound).await;
}

const RESPONSE: [u8; 8] = [0, 3, 0, 1, 0, 0, 0, 8];
const END: [u8; 12] = [0, 7, 0, 1, 0, 0, 0, 12, 0, 0, 0, 1];

/// In version 0, for `first`.0.0.0/8 and AS 1.
fn prefix_pdu(flags: u8, first: u8) -> [u8; 20] {
    [0, 4, 0, 0, 0, 0, 0, 20, flags, 8, 8, 0, first, 0, 0, 0, 0, 0, 0, 1]
}

/// Answers the next connection's query with `bytes`, and hangs up.
async fn answer(listener: &TcpListener, bytes: &[&[u8]]) -> u8 {
    let (mut stream, _) = listener.accept().await.unwrap();
    let mut query = [0; 8];
    stream.read_exact(&mut query).await.unwrap();
    stream.write_all(&bytes.concat()).await.unwrap();
    query[0]
}

#[tokio::test]
async fn a_broken_answer_changes_nothing_and_a_lost_caches_data_lasts_until_it_expires() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config = caches(&[&listener.local_addr().unwrap().to_string()]);
    let router = Router::start(&config);
    let too_new = [0, 10, 0, 4, 0, 0, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(answer(&listener, &[&too_new]).await, 2);
    assert_eq!(answer(&listener, &[&RESPONSE, &prefix_pdu(1, 10), &END]).await, 0);
    router.until_state("10.0.0.0/8", 1, Validity::Valid).await;
    answer(&listener, &[&RESPONSE, &prefix_pdu(1, 11)]).await;
    answer(&listener, &[&RESPONSE, &prefix_pdu(1, 12), &prefix_pdu(0, 13), &END]).await;
    router.until_error("withdrew 13.0.0.0/8").await;
    assert_eq!(router.take_touched(), ["10.0.0.0/8"]);

    router.clients.reconfigure(Some(&configuration::Rpki { expire_seconds: Some(1), ..config }));
    answer(&listener, &[&RESPONSE, &prefix_pdu(1, 10), &END]).await;
    router.until_state("10.0.0.0/8", 1, Validity::NotFound).await;
}

#[tokio::test]
async fn a_malformed_pdu_is_answered_with_an_error_report_unless_it_is_one() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let _router = Router::start(&caches(&[&listener.local_addr().unwrap().to_string()]));
    for (kind, answered) in [(4, true), (10, false)] {
        let (mut stream, _) = listener.accept().await.unwrap();
        stream.write_all(&[2, kind, 0, 0, 0, 0, 0, 1]).await.unwrap();
        let mut received = Vec::new();
        stream.read_to_end(&mut received).await.unwrap();
        assert_eq!(pdu::is_error_report(&received[8..]), answered, "{received:?}");
    }
}

#[tokio::test]
async fn a_file_is_followed_and_a_bad_one_leaves_the_last_good_one_in_force() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("vrps.json");
    let write = |roas: &str| {
        let aspas = r#"[{"customer_asid": 1, "providers": [2]}]"#;
        std::fs::write(&path, format!(r#"{{"metadata": {{}}, "roas": [{roas}], "aspas": {aspas}}}"#)).unwrap();
    };
    let config = configuration::Rpki { file: Some(path.clone()), ..Default::default() };
    let router = Router::start(&config);
    router.until_error("No such file").await;
    let expired = r#"{"asn": 1, "prefix": "11.0.0.0/8", "maxLength": 8, "expires": 1000}"#;
    write(&format!(r#"{{"asn": "AS1", "prefix": "10.0.0.0/8", "maxLength": 9}}, {expired}"#));
    router.until_state("10.0.0.0/9", 1, Validity::Valid).await;
    write(r#"{"asn": 1, "prefix": "10.0.0.0/8", "maxLength": 7}"#);
    router.until_error("the maximum length 7 does not fit 10.0.0.0/8 at line 1").await;
    assert_eq!(router.take_touched(), ["10.0.0.0/8"]);
    assert_eq!(router.clients.status()[0].aspas, 1);

    write(expired);
    router.clients.reconfigure(Some(&configuration::Rpki { ignore_expires: true, ..config }));
    router.until_state("11.0.0.0/8", 1, Validity::Valid).await;
}
