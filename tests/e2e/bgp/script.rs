//! A neighbour that sends exactly what a test says, and remembers all that it hears.

use std::collections::BTreeMap;
use std::net::{IpAddr, TcpStream};
use std::ops::Deref;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use peregrine_bench::feed::Speaker;
use peregrine_bench::lab::{Daemon, Learned, PATIENCE, wait_for};
use peregrine_common::configuration::PeerKind;
use peregrine_common::{Asn, Family, PerFamily, Prefix};
use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf, NextHop, Origin, code};
use peregrine_controlplane::wire::batch::{Item, Nlri, UpdateBatch};
use peregrine_controlplane::wire::decode::Decoder;
use peregrine_controlplane::wire::encode;
use peregrine_controlplane::wire::frame::{self, Kind, frames};
use peregrine_controlplane::wire::notification::Notification;
use peregrine_controlplane::wire::open::{GracefulRestart, Open};

use super::star::Star;

pub struct Script {
    speaker: Speaker,
    n: usize,
    bytes: Arc<Mutex<Vec<u8>>>,
}

/// All that the router has said in a session.
#[derive(Debug, Default)]
pub struct Heard {
    pub routes: BTreeMap<Nlri, (AttrsBuf, NextHop)>,
    /// In order: `+PREFIX`, `-PREFIX`, `EndOfRib(Ipv4)`, `Refresh(Ipv4, Begin)` or a NOTIFICATION's words.
    pub log: Vec<String>,
    pub longest_message: usize,
}

/// The OPEN of neighbour `n`, with both families.
pub fn open(n: usize, asn: u32) -> Open {
    Open::new(Asn(asn), [10, 0, n as u8, 2].into(), &Family::ALL)
}

/// The same with graceful restart, and forwarding state kept.
pub fn restartable(n: usize, asn: u32, seconds: u16, restarting: bool) -> Open {
    let (mut open, forwarding) = (open(n, asn), PerFamily::from_fn(|_| Some(true)));
    open.capabilities.restart = Some(GracefulRestart { restarting, notification: false, seconds, forwarding });
    open
}

pub fn path(asns: impl IntoIterator<Item = u32>) -> AttrsBuf {
    AttrsBuf::new(Origin::Igp, &asns.into_iter().map(Asn).collect::<Vec<_>>())
}

impl Star {
    /// A connection from neighbour `n`.
    pub fn connect(&self, n: usize) -> Result<TcpStream> {
        let stream = self.node(n).enter(|| Ok(TcpStream::connect(format!("10.0.{n}.1:179"))?))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(stream)
    }

    /// Calls the router as neighbour `n` until it answers.
    pub fn script(&self, n: usize, open: &Open) -> Result<Script> {
        wait_for("a scripted session", || Script::over(self.connect(n)?, n, open).map(Some))
    }
}

impl Deref for Script {
    type Target = Speaker;

    fn deref(&self) -> &Speaker {
        &self.speaker
    }
}

impl Script {
    pub fn over(stream: TcpStream, n: usize, open: &Open) -> Result<Script> {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let record = bytes.clone();
        let speaker = Speaker::open_with(stream, open, move |messages| record.lock().unwrap().extend(messages))?;
        Ok(Script { speaker, n, bytes })
    }

    /// Announces `prefixes`, each with the neighbour's own address of its family as the next hop.
    pub fn offer(&self, prefixes: &[&str], attrs: &AttrsBuf) -> Result<()> {
        let n = self.n;
        prefixes.iter().try_for_each(|prefix| {
            let own = if prefix.contains(':') { format!("fd00:{n}::2") } else { format!("10.0.{n}.2") };
            self.offer_via(prefix, attrs, &own)
        })
    }

    pub fn offer_via(&self, prefix: &str, attrs: &AttrsBuf, next_hop: &str) -> Result<()> {
        let (mut bytes, next_hop) = (Vec::new(), next_hop.parse::<IpAddr>()?.into());
        encode::announce(&mut bytes, &self.agreement.send, attrs.view(), &next_hop, &[nlri(prefix)])?;
        self.send(&bytes)
    }

    pub fn send_update(&self, body: &[u8]) -> Result<()> {
        let mut bytes = Vec::new();
        frame::write(&mut bytes, Kind::Update, |out| out.extend(body));
        self.send(&bytes)
    }

    /// Fails if the router has sent anything faulty, or of a family that was not agreed.
    pub fn heard(&self) -> Heard {
        let mut decoder = Decoder::new(self.agreement.receive, PerFamily::from_fn(|_| true), PeerKind::Internal);
        let (mut heard, mut batch, mut last_words) = (Heard::default(), UpdateBatch::default(), None);
        for frame in frames(&self.bytes.lock().unwrap()) {
            heard.longest_message = heard.longest_message.max(frame.bytes.len());
            match frame.kind {
                Kind::Update => assert_eq!(decoder.update(frame.body(), &mut batch), Ok(None)),
                Kind::Refresh => decoder.refresh(frame, &mut batch).unwrap(),
                Kind::Notification => last_words = Some(Notification::parse(frame.body()).to_string()),
                Kind::Open | Kind::Keepalive => {}
            }
        }
        assert!(heard.longest_message <= self.agreement.receive.max_message);
        assert!(batch.nlri.iter().all(|nlri| self.agreement.families[nlri.prefix.family()]));
        for item in batch.items {
            match item {
                Item::Announce { attrs, next_hop, nlri } => {
                    for &nlri in &batch.nlri[nlri] {
                        heard.routes.insert(nlri, (Attrs(&batch.attrs[attrs.clone()]).into(), next_hop));
                        heard.log.push(format!("+{}", nlri.prefix));
                    }
                }
                Item::Withdraw { nlri } => {
                    for nlri in &batch.nlri[nlri] {
                        heard.routes.remove(nlri);
                        heard.log.push(format!("-{}", nlri.prefix));
                    }
                }
                other => heard.log.push(format!("{other:?}")),
            }
        }
        heard.log.extend(last_words);
        heard
    }

    /// Waits until an entry of the log starts with `entry`, and returns all that was heard.
    pub fn wait_heard(&self, entry: &str) -> Result<Heard> {
        wait_for(&format!("neighbor {} to hear {entry}", self.n), || {
            let heard = self.heard();
            ensure!(heard.log.iter().any(|said| said.starts_with(entry)), "it heard {:.500}", heard.log.join(" "));
            Ok(Some(heard))
        })
    }
}

pub fn nlri(prefix: &str) -> Nlri {
    prefix.parse::<Prefix>().unwrap().into()
}

impl Daemon for Script {
    fn learned(&self, prefix: &str) -> Result<Vec<Learned>> {
        let routes = self.heard().routes.into_iter().filter(|(one, _)| one.prefix == nlri(prefix).prefix);
        let learned = |(attrs, next_hop): (AttrsBuf, NextHop)| Learned {
            as_path: attrs.view().as_path().to_string(),
            next_hop: next_hop.address.to_string(),
            communities: Vec::from_iter(attrs.view().communities().map(|c| format!("{}:{}", c >> 16, c & 0xffff)))
                .join(" "),
            med: attrs.view().number(code::MED).map(u64::from),
        };
        Ok(routes.map(|(_, route)| learned(route)).collect())
    }
}
