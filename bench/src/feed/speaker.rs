//! A BGP neighbour that sends what it is given. A thread of its own keeps the session alive and reads the other side.

use std::io::{ErrorKind, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, TcpStream};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use peregrine_common::{Asn, Family, Prefix};
use peregrine_controlplane::wire::attrs::{AttrsBuf, Origin, code};
use peregrine_controlplane::wire::batch::Nlri;
use peregrine_controlplane::wire::blocking::Reader;
use peregrine_controlplane::wire::encode;
use peregrine_controlplane::wire::frame::{Kind, frames};
use peregrine_controlplane::wire::notification::Notification;
use peregrine_controlplane::wire::open::{Agreement, Open};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);

/// How long a router may take none of our bytes. It is RFC 9687's send hold time.
const SEND_LIMIT: Duration = Duration::from_secs(480);

/// An established session. Dropping it closes the connection.
pub struct Speaker {
    shared: Arc<Shared>,
    reader: Option<JoinHandle<()>>,
    pub agreement: Agreement,
    pub internal: bool,
    /// The router's OPEN.
    pub theirs: Open,
}

struct Shared {
    stream: TcpStream,
    /// Held while whole messages are written.
    writing: Mutex<()>,
    ended: OnceLock<String>,
}

impl Speaker {
    /// Offers both families, and discards what the router sends. The identifier comes from the local address.
    pub fn open(stream: TcpStream, asn: Asn) -> Result<Speaker> {
        let open = Open::new(asn, Speaker::id_for(stream.local_addr()?.ip()), &Family::ALL);
        Speaker::open_with(stream, &open, |_| {})
    }

    /// An identifier for a speaker at `address`.
    pub fn id_for(address: IpAddr) -> Ipv4Addr {
        match address {
            IpAddr::V4(address) => address,
            IpAddr::V6(address) => Ipv4Addr::from_bits((address.to_bits() as u32).max(1)),
        }
    }

    /// `hear` is given all that the router sends, in runs of whole messages.
    pub fn open_with(stream: TcpStream, open: &Open, hear: impl FnMut(&[u8]) + Send + 'static) -> Result<Speaker> {
        Speaker::open_offering(stream, open, false, hear)
    }

    /// [`Speaker::open_with`], which offers FlowSpec too if `flowspec` is set.
    pub(crate) fn open_offering(
        stream: TcpStream,
        open: &Open,
        flowspec: bool,
        hear: impl FnMut(&[u8]) + Send + 'static,
    ) -> Result<Speaker> {
        let mut message = Vec::new();
        if flowspec {
            open.write_with_flowspec(&mut message)
        } else {
            open.write(&mut message)
        }
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(HANDSHAKE_LIMIT))?;
        stream.set_write_timeout(Some(SEND_LIMIT))?;
        let shared = Arc::new(Shared { stream, writing: Mutex::new(()), ended: OnceLock::new() });
        let mut reader = Reader::new(Incoming(Arc::clone(&shared)));
        let theirs =
            reader.handshake_with(&shared.stream, &message).context("the router did not accept the session")?;
        let agreement = open.agree(&theirs);
        let keepalive = (agreement.hold_seconds > 0).then(|| Duration::from_secs(agreement.hold_seconds.into()) / 4);
        shared.stream.set_read_timeout(keepalive.map(|interval| interval / 2))?;
        let own = Arc::clone(&shared);
        let reader = thread::Builder::new().name("speaker".into()).spawn(move || {
            let Err(cause) = own.listen(reader, keepalive, hear);
            own.ended.get_or_init(|| format!("{cause:#}"));
            // This ends a write that is waiting.
            let _ = own.stream.shutdown(Shutdown::Both);
        })?;
        Ok(Speaker { shared, reader: Some(reader), agreement, internal: open.asn == theirs.asn, theirs })
    }

    /// Sends whole messages.
    pub fn send(&self, messages: &[u8]) -> Result<()> {
        let _writing = self.shared.writing.lock().unwrap_or_else(PoisonError::into_inner);
        let sent = (&self.shared.stream).write_all(messages);
        if sent.is_err() {
            // The router's NOTIFICATION says more than a failed write, and the reader is about to find it.
            let _ = self.shared.stream.shutdown(Shutdown::Read);
            self.shared.ended.wait();
            self.ensure_up()?;
        }
        Ok(())
    }

    /// Fails, with the cause, if the session has ended.
    pub fn ensure_up(&self) -> Result<()> {
        self.shared.ended.get().map_or(Ok(()), |cause| bail!("the session ended: {cause}"))
    }

    /// Announces those of `prefixes` that are of the next hop's family.
    pub fn announce(&self, prefixes: &[Prefix], path: &[Asn], next_hop: IpAddr) -> Result<()> {
        self.send(&self.announcement(prefixes, path, next_hop)?)
    }

    /// The messages that [`Speaker::announce`] sends.
    pub fn announcement(&self, prefixes: &[Prefix], path: &[Asn], next_hop: IpAddr) -> Result<Vec<u8>> {
        let mut attrs = AttrsBuf::new(Origin::Igp, path);
        if self.internal {
            attrs.set_number(code::LOCAL_PREF, 100);
        }
        let (nlri, mut out) = (of_family(prefixes, Family::of(next_hop)), Vec::new());
        encode::announce(&mut out, &self.agreement.send, attrs.view(), &next_hop.into(), &nlri)?;
        Ok(out)
    }

    pub fn withdraw(&self, prefixes: &[Prefix]) -> Result<()> {
        self.send(&self.withdrawal(prefixes))
    }

    /// The messages that [`Speaker::withdraw`] sends.
    pub fn withdrawal(&self, prefixes: &[Prefix]) -> Vec<u8> {
        let mut out = Vec::new();
        for family in Family::ALL {
            encode::withdraw(&mut out, &self.agreement.send, &of_family(prefixes, family));
        }
        out
    }

    pub fn end_of_rib(&self) -> Result<()> {
        let mut out = Vec::new();
        self.agreement.families.iter().for_each(|family| encode::end_of_rib(&mut out, family));
        self.send(&out)
    }

    /// Hangs up without a word, as a router that fails does.
    pub fn close(&self) {
        let _ = self.shared.stream.shutdown(Shutdown::Both);
    }
}

impl Drop for Speaker {
    fn drop(&mut self) {
        self.close();
        let _ = self.reader.take().map(JoinHandle::join);
    }
}

fn of_family(prefixes: &[Prefix], family: Family) -> Vec<Nlri> {
    prefixes.iter().filter(|prefix| prefix.family() == family).map(|&prefix| prefix.into()).collect()
}

/// The reading half, without a second descriptor.
struct Incoming(Arc<Shared>);

impl std::io::Read for Incoming {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        (&self.0.stream).read(buffer)
    }
}

impl Shared {
    fn listen(
        &self,
        mut reader: Reader<Incoming>,
        keepalive: Option<Duration>,
        mut hear: impl FnMut(&[u8]),
    ) -> Result<std::convert::Infallible> {
        let mut last_keepalive = Instant::now();
        loop {
            match reader.messages() {
                Ok(messages) => {
                    hear(messages);
                    if let Some(frame) = frames(messages).last().filter(|frame| frame.kind == Kind::Notification) {
                        bail!("the router sent {}", Notification::parse(frame.body()));
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error.into()),
            }
            // While UPDATEs are being written, they do a keepalive's work.
            if keepalive.is_some_and(|interval| last_keepalive.elapsed() >= interval)
                && let Ok(_writing) = self.writing.try_lock()
            {
                let mut message = Vec::new();
                encode::keepalive(&mut message);
                (&self.stream).write_all(&message)?;
                last_keepalive = Instant::now();
            }
        }
    }
}
