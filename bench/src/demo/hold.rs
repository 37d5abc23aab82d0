//! Keeps a network up, under names that `ip netns exec` knows.

use std::io::Write;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use super::Network;
use crate::lab::{Node, output, pause};

/// A name in /run/netns, which is taken away on drop.
struct Named(String);

impl Named {
    fn new(node: &Node, name: String) -> Result<Named> {
        node.enter(|| {
            // `ip` attaches to the namespace of a given thread. It must itself run outside, so that users can see the
            // name.
            let thread = nix::unistd::gettid().to_string();
            let mut command = Command::new("nsenter");
            command.args(["--mount", "--target", &std::process::id().to_string()]);
            output(command.args(["ip", "netns", "attach", &name, &thread]))
        })
        .with_context(|| format!("cannot name a namespace {name}; if another lab is running, choose another --name"))?;
        Ok(Named(name))
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        let _ = output(Command::new("ip").args(["netns", "delete", &self.0]));
    }
}

pub(super) fn name(text: &str) -> Result<String, &'static str> {
    let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') && !text.starts_with('-');
    (plain && (1..=32).contains(&text.len())).then(|| text.into()).ok_or("expected up to 32 letters, digits and dashes")
}

pub(super) fn until_interrupted(network: &Network, prefix: &str, out: &mut impl Write) -> Result<()> {
    let nodes = network.hosts.iter().chain(network.routers.iter().map(|router| router.node()));
    let names = nodes.map(|node| Named::new(node, format!("{prefix}-{}", node.name()))).collect::<Result<Vec<_>>>()?;

    writeln!(out, "\nNamespaces\n  {}", names.iter().map(|name| name.0.as_str()).collect::<Vec<_>>().join(" "))?;
    writeln!(out, "\nConfiguration files, each with its router's logs beside it")?;
    for router in &network.routers {
        writeln!(out, "  {}", router.config_path().display())?;
    }
    if let (Some(router), Some(destination)) = (network.routers.first(), network.destinations.first()) {
        let (program, config) = (router.program.display(), router.config_path());
        writeln!(out, "\nIn another terminal, as root")?;
        writeln!(out, "  ip netns exec {prefix}-{} ping {destination}", network.source.name())?;
        writeln!(out, "  {program} explain {destination} -c {}", config.display())?;
        writeln!(out, "  {program} top -c {}", config.display())?;
    }
    writeln!(out, "\nThe lab is up. Ctrl-C ends it.")?;
    pause(Duration::MAX)
}
