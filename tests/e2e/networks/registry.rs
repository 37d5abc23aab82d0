//! A mock IRR server, which speaks as much of IRRd's protocol as bgpq4 uses.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use peregrine_bench::lab::Node;

/// The keys that send a router to the mock in its own namespace, and keep the answers in its directory.
pub const SETTINGS: &str = "[irr]\nserver = '127.0.0.1:4343'\ndirectory = 'irr'";

/// An AS or an as-set.
#[derive(Clone, Default)]
pub struct Object {
    pub asns: Vec<u32>,
    pub prefixes: Vec<String>,
    pub fault: Option<Fault>,
}

/// What goes wrong when an object is asked for.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Only the query for IPv6 is answered with an error.
    Error,
    CutShort,
    Silence,
}

pub struct Registry {
    objects: Arc<Mutex<BTreeMap<String, Object>>>,
    listener: TcpListener,
}

impl Registry {
    pub fn start(node: &Node) -> Result<Registry> {
        let listener = node.enter(|| Ok(TcpListener::bind("127.0.0.1:4343")?))?;
        let registry = Registry { objects: Arc::default(), listener: listener.try_clone()? };
        let objects = registry.objects.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                let objects = objects.clone();
                std::thread::spawn(move || serve(&stream, &objects));
            }
        });
        Ok(registry)
    }

    pub fn set(&self, name: &str, object: Object) {
        self.objects.lock().unwrap().insert(name.into(), object);
    }

    pub fn register(&self, name: &str, asns: &[u32], prefixes: &[&str]) {
        self.set(
            name,
            Object { asns: asns.into(), prefixes: prefixes.iter().map(|&it| it.into()).collect(), fault: None },
        );
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(&self.listener.as_fd()).shutdown(std::net::Shutdown::Both);
    }
}

fn serve(mut stream: &TcpStream, objects: &Mutex<BTreeMap<String, Object>>) -> Result<()> {
    stream.set_nodelay(true)?;
    for line in BufReader::new(stream).lines() {
        let line = line?.to_uppercase();
        let found = |words: &str| {
            if words.is_empty() { "C\n".into() } else { format!("A{}\n{words}\n{}", words.len() + 1, "C\n") }
        };
        let about =
            ["!A4", "!A6", "!G", "!6", "!I"].into_iter().find_map(|verb| Some((verb, line.strip_prefix(verb)?)));
        let answer = match (line.as_str(), about) {
            ("!!", _) => continue,
            ("!Q", _) => break,
            ("!A", _) => "F Missing required set name for A query\n".into(),
            ("!S-LC", _) => found("TEST"),
            (_, None) => "C\n".into(),
            (_, Some((verb, name))) => {
                let object = objects.lock().unwrap().get(name.trim_end_matches(",1")).cloned();
                let Some(Object { asns, prefixes, fault }) = object else {
                    stream.write_all(b"D\n")?;
                    continue;
                };
                let ipv6 = verb.contains('6');
                let words = match verb {
                    "!I" => Vec::from_iter(asns.iter().map(|asn| format!("AS{asn}"))),
                    _ => Vec::from_iter(prefixes.into_iter().filter(|prefix| prefix.contains(':') == ipv6)),
                };
                let whole = found(&words.join(" "));
                match fault {
                    Some(Fault::Error) if ipv6 => "F the database is being reloaded\n".into(),
                    Some(Fault::CutShort) => return Ok(stream.write_all(&whole.as_bytes()[..whole.len() / 2])?),
                    Some(Fault::Silence) => continue,
                    _ => whole,
                }
            }
        };
        stream.write_all(answer.as_bytes())?;
    }
    Ok(())
}
