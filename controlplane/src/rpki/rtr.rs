//! The client of one RTR cache.
//!
//! Every connection begins with a Reset Query, since a cache that restarted may reuse its session and serial numbers
//! for other data. That costs a transfer, and no route: only the difference reaches the RIB.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use peregrine_common::{Asn, configuration};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Vrp;
use super::clients::Source;
use super::data::{MAX_RECORDS, Payloads};
use super::pdu::{self, ErrorReport, Pdu, Timers, code};

/// The timers for a cache that names none (RFC 8210 section 6).
const DEFAULT_TIMERS: Timers = Timers { refresh_seconds: 3600, expire_seconds: 7200 };
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(300);
const KEEPALIVE_TIME: Duration = Duration::from_secs(60);
const MAX_RETRY: Duration = Duration::from_secs(8);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{}", .0.text)]
    ErrorReport(ErrorReport),
    #[error("the cache has no data yet")]
    NoData,
    #[error("the cache reports error {0}: {1}")]
    Reported(u16, String),
    #[error("the cache speaks only version {0}")]
    OlderVersion(u8),
}

impl From<ErrorReport> for Failure {
    fn from(report: ErrorReport) -> Failure {
        Failure::ErrorReport(report)
    }
}

/// Follows the cache at `source.name` for ever.
pub(super) async fn follow(source: Arc<Source>, settings: configuration::Rpki) {
    let mut version = pdu::NEWEST_VERSION;
    let mut retry = Duration::from_millis(250);
    loop {
        let began = Instant::now();
        match connect_and_follow(&source, &settings, version).await {
            Failure::OlderVersion(older) if older < version => version = older,
            failure => {
                source.failed(failure.to_string());
                version = pdu::NEWEST_VERSION;
                retry = if began.elapsed() > MAX_RETRY { MAX_RETRY / 8 } else { MAX_RETRY.min(retry * 2) };
                sleep(retry).await;
            }
        }
    }
}

/// Runs one connection until it fails.
async fn connect_and_follow(source: &Source, settings: &configuration::Rpki, version: u8) -> Failure {
    let stream = match timeout(CONNECT_TIMEOUT, TcpStream::connect(&source.name)).await.map_err(io::Error::from) {
        Ok(Ok(stream)) => stream,
        Ok(Err(error)) | Err(error) => return error.into(),
    };
    // Between two queries, only this shows that the cache has vanished (RFC 8210 section 9).
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_TIME));
    let mut connection =
        Connection { stream, buffer: BytesMut::new(), version, version_agreed: false, notified: false };
    let Err(failure) = connection.follow(source, settings).await;
    // An Error Report is never answered with another, even if it is malformed (RFC 8210 section 5.11).
    if let Failure::ErrorReport(report) = &failure
        && !pdu::is_error_report(&connection.buffer)
    {
        // The report is a courtesy, and the connection ends whether or not it can be sent.
        let _ = connection.stream.try_write(&pdu::error_report(connection.version, report));
    }
    failure
}

struct Connection {
    stream: TcpStream,
    buffer: BytesMut,
    version: u8,
    version_agreed: bool,
    /// The cache has said that it has news since our last query.
    notified: bool,
}

/// What we hold of the cache's data.
#[derive(Default)]
struct CacheState {
    /// The cache's session ID and the serial number of `data`.
    position: Option<(u16, u32)>,
    data: Arc<Payloads>,
    aspas: BTreeMap<(Asn, u8), Vec<Asn>>,
}

impl Connection {
    async fn follow(
        &mut self,
        source: &Source,
        settings: &configuration::Rpki,
    ) -> Result<std::convert::Infallible, Failure> {
        let mut state = CacheState::default();
        loop {
            let transfer = timeout(TRANSFER_TIMEOUT, self.transfer(&mut state)).await;
            let timers = transfer.map_err(|_| io::Error::other("the cache did not finish its answer in time"))??;
            let expire = settings.expire_seconds.unwrap_or(timers.expire_seconds.clamp(600, 172_800));
            let refresh = settings.refresh_seconds.unwrap_or(timers.refresh_seconds).min(expire / 2).max(1);
            let serial = state.position.map(|(_, serial)| serial);
            source.publish(Arc::clone(&state.data), serial, Some(Duration::from_secs(expire.into())));
            let next = Instant::now() + Duration::from_secs(refresh.into());
            while !self.notified {
                match timeout_at(next, self.read()).await {
                    Err(_) => break,
                    Ok(Ok(Pdu::SerialNotify)) => {}
                    Ok(Ok(_)) => {
                        return Err(ErrorReport::corrupt("the cache answered a query that we did not send").into());
                    }
                    Ok(Err(failure)) => return Err(failure),
                }
            }
        }
    }

    /// Asks for what is new, and applies it to `state`.
    async fn transfer(&mut self, state: &mut CacheState) -> Result<Timers, Failure> {
        let session = self.query(state).await?;
        let mut vrps = Vec::new();
        let mut records = state.aspas.values().map(|providers| 1 + providers.len()).sum::<usize>();
        loop {
            match self.read().await? {
                Pdu::Vrp { vrp, announce } => vrps.push((vrp, announce)),
                Pdu::Aspa { customer, family, providers: Some(providers) } => {
                    records += 1 + providers.len();
                    state.aspas.insert((customer, family), providers);
                }
                Pdu::Aspa { customer, family, providers: None } => drop(state.aspas.remove(&(customer, family))),
                Pdu::RouterKey | Pdu::SerialNotify => {}
                Pdu::EndOfData { session: same, serial, timers } if same == session => {
                    let (old, aspas) = (Arc::clone(&state.data), state.aspas.clone());
                    let applied = spawn_blocking(move || {
                        let aspas = aspas.iter().map(|(&(customer, _), providers)| (customer, &providers[..]));
                        applied(&old.vrps, vrps).map(|vrps| Payloads::new(vrps, aspas))
                    });
                    state.data = Arc::new(applied.await.map_err(io::Error::other)??);
                    state.position = Some((session, serial));
                    return Ok(timers.unwrap_or(DEFAULT_TIMERS));
                }
                _ => return Err(ErrorReport::corrupt("the cache broke off its answer with another").into()),
            }
            if vrps.len().max(records) > MAX_RECORDS {
                return Err(too_many().into());
            }
        }
    }

    /// Sends a query and returns the session of the answer. `state` is emptied if the cache has to start afresh.
    async fn query(&mut self, state: &mut CacheState) -> Result<u16, Failure> {
        loop {
            let query = match state.position {
                Some((session, serial)) => pdu::serial_query(self.version, session, serial),
                None => pdu::reset_query(self.version),
            };
            self.notified = false;
            self.stream.write_all(&query).await?;
            let mut answer = Pdu::SerialNotify;
            while answer == Pdu::SerialNotify {
                answer = self.read().await?;
            }
            match (answer, state.position) {
                (Pdu::CacheResponse { session }, None) => return Ok(session),
                (Pdu::CacheResponse { session }, Some((ours, _))) if session == ours => return Ok(session),
                (Pdu::CacheReset, Some(_)) => *state = CacheState::default(),
                _ => return Err(ErrorReport::corrupt("the cache's answer does not fit the query").into()),
            }
        }
    }

    /// The next PDU. Nothing is lost if the wait is given up.
    async fn read(&mut self) -> Result<Pdu, Failure> {
        let (version, pdu) = loop {
            if let Some((version, pdu, length)) = pdu::decode(&self.buffer)? {
                self.buffer.advance(length);
                break (version, pdu);
            }
            self.buffer.reserve(32 * 1024);
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::Error::other("the cache closed the connection").into());
            }
            // A fast cache must not keep this thread from the sessions' keepalives.
            tokio::task::yield_now().await;
        };
        match pdu {
            Pdu::Error { code: code::UNSUPPORTED_VERSION, .. } if self.version > 0 => {
                return Err(Failure::OlderVersion(version.min(self.version - 1)));
            }
            Pdu::Error { code: code::NO_DATA, .. } => return Err(Failure::NoData),
            Pdu::Error { code, text } => return Err(Failure::Reported(code, text)),
            // One that comes before the version is agreed must be ignored (RFC 8210 section 7).
            Pdu::SerialNotify => self.notified |= self.version_agreed,
            // RFC 8210 section 7: a cache may answer in an older version, and must then keep to it.
            _ if version == self.version || (version < self.version && !self.version_agreed) => {
                (self.version, self.version_agreed) = (version, true);
            }
            _ => {
                let text = format!("the cache changed from version {} to {version}", self.version);
                return Err(ErrorReport { code: code::UNEXPECTED_VERSION, text }.into());
            }
        }
        Ok(pdu)
    }
}

fn too_many() -> ErrorReport {
    ErrorReport { code: code::INTERNAL_ERROR, text: format!("the cache sent more than {MAX_RECORDS} records") }
}

/// The sorted `old` after `changes`, of which the last about each VRP counts.
///
/// A repeated announcement leaves no doubt about the data, so it is let pass. The withdrawal of what we never had
/// means that we and the cache have drifted apart.
fn applied(old: &[Vrp], mut changes: Vec<(Vrp, bool)>) -> Result<Vec<Vrp>, ErrorReport> {
    changes.sort_by_key(|&(vrp, _)| vrp);
    let mut new = Vec::with_capacity(old.len() + changes.len());
    let mut old = old.iter().copied().peekable();
    for history in changes.chunk_by(|a, b| a.0 == b.0) {
        let ((vrp, first), (_, last)) = (history[0], history[history.len() - 1]);
        new.extend(std::iter::from_fn(|| old.next_if(|state| *state < vrp)));
        if old.next_if_eq(&vrp).is_none() && !first {
            let text = format!("the cache withdrew {} from AS {}, which it had not announced", vrp.prefix, vrp.asn);
            return Err(ErrorReport { code: code::UNKNOWN_WITHDRAWAL, text });
        }
        new.extend(last.then_some(vrp));
    }
    new.extend(old);
    if new.len() > MAX_RECORDS { Err(too_many()) } else { Ok(new) }
}
