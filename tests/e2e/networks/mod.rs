//! The complete examples in deploy/examples, each in a lab with its neighbours.

mod isp;
mod leaf;
pub mod registry;
mod route_server;

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use peregrine_bench::feed::Speaker;
use peregrine_bench::lab::{Node, Peregrine, wait_eq, wait_for};
use peregrine_common::configuration::PeerKind;
use peregrine_common::{Asn, Family, PerFamily, Prefix};
use peregrine_controlplane::link::Format;
use peregrine_controlplane::policy::{add_community, community_texts};
use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf, Origin};
use peregrine_controlplane::wire::batch::{Item, UpdateBatch};
use peregrine_controlplane::wire::decode::Decoder;
use peregrine_controlplane::wire::encode;
use peregrine_controlplane::wire::frame::{Kind, frames};
use peregrine_controlplane::wire::open::Open;
use socket2::{Domain, Socket, Type};

pub fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/examples").join(name)
}

/// Starts an example as it is written, except that it asks the mock registry and has a small FIB.
fn start(node: &Node, name: &str) -> Result<Peregrine> {
    for file in fs::read_dir(example(name))? {
        let file = file?;
        node.write(&file.file_name().to_string_lossy(), fs::read(file.path())?)?;
    }
    let text = fs::read_to_string(example(name).join("peregrine.toml"))?.replace("[irr]", registry::SETTINGS);
    node.peregrine(&text.replace("[dataplane]", "[dataplane]\nfib-memory-mib = 16"))
}

type Table = BTreeMap<Prefix, (Arc<AttrsBuf>, IpAddr)>;

/// A scripted IPv4 neighbour that keeps the table which it is sent.
struct Client {
    speaker: Speaker,
    address: IpAddr,
    table: Arc<Mutex<Table>>,
}

impl Client {
    fn connect(node: &Node, (address, asn): (&str, u32), to: &str) -> Result<Client> {
        let (address, to): (IpAddr, IpAddr) = (address.parse()?, to.parse()?);
        wait_for(&format!("the session of {address}"), || {
            let socket = node.enter(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?))?;
            socket.bind(&SocketAddr::from((address, 0)).into())?;
            socket.connect(&SocketAddr::from((to, 179)).into())?;
            let (table, open) =
                (Arc::<Mutex<Table>>::default(), Open::new(Asn(asn), Speaker::id_for(address), &[Family::Ipv4]));
            let kept = table.clone();
            let speaker =
                Speaker::open_with(socket.into(), &open, move |bytes| learn(bytes, &mut kept.lock().unwrap()))?;
            Ok(Some(Client { speaker, address, table }))
        })
    }

    fn announce(&self, prefix: &str, path: &[u32], communities: &[&str]) -> Result<()> {
        let mut attrs = AttrsBuf::new(Origin::Igp, &Vec::from_iter(path.iter().copied().map(Asn)));
        communities.iter().for_each(|text| add_community(&text.parse().unwrap(), &mut attrs));
        self.send(&[(prefix.parse().unwrap(), attrs)])
    }

    fn send(&self, routes: &[(Prefix, AttrsBuf)]) -> Result<()> {
        let (mut bytes, format) = (Vec::new(), &self.speaker.agreement.send);
        for (prefix, attrs) in routes {
            encode::announce(&mut bytes, format, attrs.view(), &self.address.into(), &[(*prefix).into()])?;
        }
        self.speaker.send(&bytes)
    }

    /// Waits until its whole table is `routes`, each written as its prefix, its path and its communities.
    fn wait_table(&self, routes: &[&str]) -> Result<()> {
        wait_eq(&format!("the table of {}", self.address), routes, || {
            let line = |(prefix, (attrs, _)): (&Prefix, &(Arc<AttrsBuf>, IpAddr))| {
                format!("{prefix} {} {}", attrs.view().as_path(), community_texts(attrs.view()).concat().join(" "))
            };
            Ok(Vec::from_iter(self.table.lock().unwrap().iter().map(|route| line(route).trim().to_owned())))
        })
    }
}

fn learn(messages: &[u8], table: &mut Table) {
    let mut decoder = Decoder::new(Format::default(), PerFamily::from_fn(|_| true), PeerKind::Internal);
    let mut batch = UpdateBatch::default();
    for frame in frames(messages).filter(|frame| frame.kind == Kind::Update) {
        assert_eq!(decoder.update(frame.body(), &mut batch), Ok(None));
    }
    for item in batch.items {
        match item {
            Item::Announce { attrs, next_hop, nlri } => {
                let route = (Arc::new(Attrs(&batch.attrs[attrs]).into()), next_hop.address);
                table.extend(batch.nlri[nlri].iter().map(|nlri| (nlri.prefix, route.clone())));
            }
            Item::Withdraw { nlri } => batch.nlri[nlri].iter().for_each(|nlri| _ = table.remove(&nlri.prefix)),
            _ => {}
        }
    }
}

#[test]
fn a_further_neighbor_takes_at_most_six_lines_in_each_example() -> Result<()> {
    for (file, count) in [("isp/peregrine.toml", 5), ("route-server/clients.toml", 100), ("leaf/peregrine.toml", 3)] {
        let text = fs::read_to_string(example(file))?;
        let tables = text.split("[[neighbor]]").skip(1);
        let lengths =
            Vec::from_iter(tables.map(|table| table.split("\n\n").next().unwrap_or_default().lines().count()));
        assert!(lengths.len() == count && lengths.iter().all(|&lines| lines <= 6), "{file}: {lengths:?}");
    }
    Ok(())
}
