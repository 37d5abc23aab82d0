//! BIRD 2 in a lab, asked through its control socket.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail};

use super::{Node, PATIENCE, Process, wait_eq, wait_for};

/// A running BIRD. Dropping it kills it.
#[must_use = "dropping BIRD kills it"]
pub struct Bird {
    pub process: Process,
    node: Node,
}

/// One path of `show route all`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BirdRoute {
    pub prefix: String,
    /// The name of the protocol that the path came from.
    pub protocol: String,
    pub best: bool,
    /// The addresses of its resolved next hops.
    pub via: Vec<String>,
    /// Its attributes by BIRD's names, such as `BGP.as_path`.
    pub attributes: BTreeMap<String, String>,
}

impl BirdRoute {
    /// A BGP attribute by its short name, such as `as_path`, `next_hop` or `community`.
    pub fn bgp(&self, name: &str) -> Option<&str> {
        self.attributes.get(&format!("BGP.{name}")).map(String::as_str)
    }
}

impl Node {
    /// Starts BIRD and waits until it answers. Logging and `protocol device` are added to `config`.
    pub fn bird(&self, config: &str) -> Result<Bird> {
        self.bird_with(config, &[])
    }

    /// Like [`Node::bird`], with more arguments, such as `-R` for graceful restart recovery.
    pub fn bird_with(&self, config: &str, arguments: &[&str]) -> Result<Bird> {
        let mut command = self.command("bird");
        command.args(arguments).arg("-f").arg("-c").arg(write_config(self, config)?);
        command.arg("-s").arg(self.dir().join("bird.ctl"));
        let bird = Bird { process: self.start("bird", command)?, node: self.clone() };
        wait_for("BIRD to start", || bird.ctl("show status").map(Some))?;
        Ok(bird)
    }
}

fn write_config(node: &Node, config: &str) -> Result<std::path::PathBuf> {
    node.write("bird.conf", format!("log stderr all;\nprotocol device {{}}\n{config}\n"))
}

impl Bird {
    /// Runs a `birdc` command and returns its answer. An error reply from BIRD becomes an `Err`.
    pub fn ctl(&self, command: &str) -> Result<String> {
        self.process.ensure_running()?;
        let stream = UnixStream::connect(self.node.dir().join("bird.ctl"))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut lines = BufReader::new(&stream).lines();
        lines.next().context("BIRD sent no greeting")??;
        (&stream).write_all(format!("{command}\n").as_bytes())?;

        // Each line starts with a four-digit code and `-`, or with a space for the same code again. The last has a
        // code and a space.
        let mut answer = String::new();
        for line in lines {
            let line = line?;
            let coded = line.starts_with(|c: char| c.is_ascii_digit());
            answer.push_str(line.get(if coded { 5 } else { 1 }..).unwrap_or_default());
            answer.push('\n');
            match line.as_bytes() {
                [b'8' | b'9', _, _, _, b' ', ..] => bail!("BIRD refused {command:?}: {}", answer.trim_end()),
                [_, _, _, _, b' ', ..] if coded => return Ok(answer),
                _ => {}
            }
        }
        bail!("BIRD hung up during {command:?}")
    }

    /// Replaces the configuration.
    pub fn reconfigure(&self, config: &str) -> Result<()> {
        write_config(&self.node, config)?;
        self.ctl("configure").map(drop)
    }

    /// Waits until exactly `count` BGP sessions are established.
    pub fn wait_established(&self, count: usize) -> Result<()> {
        wait_eq(&format!("the sessions of BIRD in {}", self.node.name()), count, || {
            Ok(self.ctl("show protocols")?.matches("Established").count())
        })
    }

    /// The number of paths that `show route FILTER count` finds.
    pub fn count(&self, filter: &str) -> Result<usize> {
        let answer = self.ctl(&format!("show route {filter} count"))?;
        let last = answer.lines().rfind(|line| line.contains(" routes")).unwrap_or_default();
        last.split(' ').find_map(|word| word.parse().ok()).with_context(|| format!("no count in {answer:?}"))
    }

    /// The paths of `show route FILTER all`. The filter may be empty, a prefix, `protocol NAME` and so on.
    pub fn routes(&self, filter: &str) -> Result<Vec<BirdRoute>> {
        match self.ctl(&format!("show route {filter} all")) {
            Err(error) if error.to_string().contains("Network not found") => Ok(Vec::new()),
            answer => Ok(parse_routes(&answer?)),
        }
    }

    /// Waits for a best path to `prefix`.
    pub fn wait_route(&self, prefix: &str) -> Result<BirdRoute> {
        wait_for(&format!("BIRD in {} to learn {prefix}", self.node.name()), || {
            Ok(self.routes(prefix)?.into_iter().find(|route| route.best))
        })
    }

    /// Waits until BIRD has no path to `prefix`.
    pub fn wait_no_route(&self, prefix: &str) -> Result<()> {
        wait_eq(&format!("BIRD in {} to lose {prefix}", self.node.name()), [], || self.routes(prefix))
    }
}

fn parse_routes(answer: &str) -> Vec<BirdRoute> {
    let mut routes: Vec<BirdRoute> = Vec::new();
    let mut attribute = String::new();
    for line in answer.lines() {
        if let (Some(detail), Some(route)) = (line.strip_prefix('\t'), routes.last_mut()) {
            if let Some(hop) = detail.strip_prefix("via ") {
                route.via.extend(hop.split(' ').next().map(String::from));
            } else if let Some(more) = detail.strip_prefix('\t') {
                route.attributes.entry(attribute.clone()).or_default().push_str(&format!(" {}", more.trim()));
            } else if let Some((name, value)) = detail.split_once(':') {
                attribute = name.into();
                route.attributes.insert(name.into(), value.trim().into());
            }
        } else if let Some((start, rest)) = line.split_once('[') {
            // Further paths to a prefix leave its column blank.
            let prefix = match start.split(' ').next().unwrap_or_default() {
                "" => routes.last().map(|route| route.prefix.clone()).unwrap_or_default(),
                prefix => prefix.into(),
            };
            let protocol = rest.split(' ').next().unwrap_or_default().into();
            routes.push(BirdRoute { prefix, protocol, best: rest.contains("] * "), ..BirdRoute::default() });
        }
    }
    routes
}
