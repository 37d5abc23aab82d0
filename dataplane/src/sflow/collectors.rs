//! Sending datagrams to the collectors, through the host's stack, and telling the operator of one that gets none.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use peregrine_common::problems::{self, Problem};
use peregrine_common::{Family, configuration};

use super::Statistics;

const UNREACHABLE: &str = "sflow-collector";
/// How long a datagram's refusal may take to come back.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

struct Collector {
    address: SocketAddr,
    source: IpAddr,
    /// It is connected, so that the kernel reports refusals. After another error it is opened again, which gives it
    /// the host's present address.
    socket: Option<UdpSocket>,
    /// The last error, and when a datagram was first sent after it.
    failure: Option<(io::Error, Option<Instant>)>,
}

impl Collector {
    fn open(&self) -> io::Result<UdpSocket> {
        let socket = UdpSocket::bind((self.source, 0))?;
        socket.connect(self.address)?;
        socket.set_nonblocking(true).map(|()| socket)
    }

    fn try_send(&mut self, datagram: &[u8]) -> io::Result<()> {
        let socket = self.socket.take().map_or_else(|| self.open(), Ok)?;
        let sent = socket.send(datagram).map(drop);
        let is_sound = |error: &io::Error| matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::WouldBlock);
        self.socket = sent.as_ref().err().is_none_or(is_sound).then_some(socket);
        sent
    }

    fn send(&mut self, datagram: &[u8], statistics: &Statistics) {
        // An error may be about an earlier datagram, and this one must not be lost over it.
        for _ in 0..2 {
            let Err(error) = self.try_send(datagram) else {
                self.failure.iter_mut().for_each(|(_, sent_at)| *sent_at = sent_at.or(Some(Instant::now())));
                return statistics.datagrams.add(1);
            };
            self.failure = Some((error, None));
        }
        statistics.send_errors.add(1);
    }
}

#[derive(Default)]
pub struct Collectors(Vec<Collector>);

impl Collectors {
    pub fn new(table: &configuration::Sflow) -> Collectors {
        let collector = |collector: &configuration::SflowCollector| {
            let (address, family) = (collector.address, Family::of(collector.address.ip()));
            let source = table.source.iter().copied().find(|&source| Family::of(source) == family);
            Collector { address, source: source.unwrap_or(family.unspecified()), socket: None, failure: None }
        };
        Collectors(table.collectors.iter().map(collector).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn send(&mut self, datagram: &[u8], statistics: &Statistics) {
        self.0.iter_mut().for_each(|collector| collector.send(datagram, statistics));
    }

    /// Reports the collectors that datagrams do not reach.
    pub fn review(&mut self) {
        let problem = |collector: &mut Collector| {
            if let Some(error) = collector.socket.as_ref().and_then(|socket| socket.take_error().ok()?) {
                collector.failure = Some((error, None));
            }
            collector.failure.take_if(|(_, sent_at)| sent_at.is_some_and(|at| at.elapsed() > REFUSAL_TIME));
            let (error, _) = collector.failure.as_ref()?;
            let fix = match error.kind() {
                ErrorKind::ConnectionRefused => "start the collector, or correct its port in [sflow]",
                ErrorKind::AddrNotAvailable => "give the host the address in [sflow] source",
                ErrorKind::WouldBlock => "raise `sample-one-in`",
                _ => "give the kernel a route to it, with `ip route` or [kernel] export-table",
            };
            let message = format!("sFlow datagrams do not reach this collector: {error}");
            Some(Problem::warning(UNREACHABLE, collector.address.to_string(), message).with_fix(fix))
        };
        problems::replace(UNREACHABLE, self.0.iter_mut().filter_map(problem));
    }
}
