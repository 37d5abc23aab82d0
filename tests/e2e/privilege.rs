//! What the control plane's user, which can write the run directory, cannot do to the dataplane.

use anyhow::Result;
use peregrine_bench::lab::{Plane, Signal, wait_until};
use peregrine_common::configuration::{Config, Engine};

use crate::one_router::{Net, RIGHT, config};

#[test]
fn whatever_another_user_leaves_under_the_dataplanes_names_it_starts_and_nothing_is_lost() -> Result<()> {
    let net = Net::new()?;
    let mut router = net.node.peregrine_stopped(&config(Engine::Xdp, &["eth1", "eth2"], ""))?;
    let (run_dir, elsewhere) = (router.run_dir(), net.node.write("elsewhere", "precious")?);
    let link = format!("ln -s {} $name", elsewhere.display());
    for make in ["echo precious > $name", "mkdir $name && echo precious > $name/file", &link] {
        net.node.sh(&format!(
            "mkdir -p {0} && cd {0} && for name in dataplane.sock dataplane.pid bpf; do {make} && chown -h nobody $name || exit; done",
            run_dir.display()
        ))?;
        router.start(Plane::Data)?;
        net.wait_crossing()?;
        assert!(router.stop(Plane::Data, Signal::SIGTERM)?.success());
    }
    // Three directories, three links, and two files. Root can use the third file as its pid file.
    let kept = net.node.sh(&format!("grep -R precious {} | wc -l", run_dir.display()))?;
    assert_eq!(kept.trim(), "8");
    Ok(())
}

#[test]
fn the_control_planes_user_may_ask_for_the_status_but_may_not_trace_packets_or_see_flows() -> Result<()> {
    let net = Net::new()?;
    let mut router = net.node.peregrine_stopped(&config(Engine::Xdp, &["eth1", "eth2"], ""))?;
    let channel = Config::load_settings(&router.config_path())?.router.channel_socket();
    net.node.sh(&format!(
        "mkdir -p {} && install -o nobody /dev/null {}",
        router.run_dir().display(),
        channel.display()
    ))?;
    router.start(Plane::Data)?;
    net.wait_crossing()?;
    // The dataplane remembers the user after the control plane's socket has gone.
    std::fs::remove_file(channel)?;

    let as_user = |user: &str, words: &str| {
        let reach = "--inh-caps +dac_override --ambient-caps +dac_override --pdeathsig KILL";
        format!(
            "setpriv --reuid {user} {reach} {} {words} -c {}",
            net.node.program().display(),
            router.config_path().display()
        )
    };
    assert!(net.node.sh(&as_user("nobody", "show interfaces"))?.contains("eth1"));
    net.node.spawn("refused", &as_user("nobody", "trace"))?.wait_log("may not trace packets")?;
    net.node.spawn("no-flows", &as_user("nobody", "show flows"))?.wait_log("or see flows")?;
    assert!(net.node.sh(&as_user("nobody", "top -n 1 --interval-ms 100 --json"))?.contains(r#""flows":null"#));
    let operator = net.node.spawn("allowed", &as_user("daemon", "trace"))?;
    wait_until("another user's trace to show a packet", || {
        net.left.ping(RIGHT[0], 1)?;
        Ok(operator.log().contains(RIGHT[0]))
    })
}
