//! `peregrine irr refresh`, with the real bgpq4 and a mock registry in the router's namespace.

use anyhow::Result;

use crate::exchange::{Exchange, config, neighbor, wait_verdict};
use crate::networks::registry::{Fault, Object, Registry, SETTINGS};

const TABLES: &str = "timeout-seconds = 60
    [prefix-set.customer]; irr = 'as-customer'
    [[policy.in]]; match = { prefix-set = 'customer', origin-as-set = 'irr:AS-CUSTOMER' }; action = 'accept'";

fn object(ipv4: u8, ipv6: u8, fault: Option<Fault>) -> Object {
    let prefixes = (0..ipv4).map(|n| format!("20.{n}.0.0/16")).chain((0..ipv6).map(|n| format!("2a0{n}::/32")));
    Object { asns: if ipv4 == 0 { vec![] } else { vec![1, 7] }, prefixes: prefixes.collect(), fault }
}

#[test]
fn a_good_answer_is_applied_and_a_failed_empty_or_much_smaller_one_keeps_the_last() -> Result<()> {
    let network = Exchange::new(1)?;
    let registry = Registry::start(&network.router)?;
    let file = config(&[&neighbor(1, 1, "import = 'in'"), SETTINGS, TABLES]);
    let router = network.router.peregrine(&file)?;
    let customer = network.speaker(1, 1)?;
    customer.announce("20.9.0.0/16", &[1, 7])?;
    customer.announce("20.0.0.0/16", &[1, 8])?;
    let route = "20.9.0.0/16 from 1 7";
    wait_verdict(&router, route, "import policy")?;
    assert!(router.cli("check")?.contains("have not been fetched"));

    registry.set("AS-CUSTOMER", object(10, 2, None));
    assert!(router.cli("irr refresh")?.contains("AS-CUSTOMER: now 12 prefixes"));
    wait_verdict(&router, route, "accepted")?;
    wait_verdict(&router, "20.0.0.0/16 from 1 8", "import policy")?;

    let kept = || std::fs::read_to_string(network.router.dir().join("irr/AS-CUSTOMER.prefixes"));
    let good = kept()?;
    let refused = |cause: &str| -> Result<()> {
        let output = router.command("irr refresh").output()?;
        let said = String::from_utf8(output.stdout)?.replace('\n', " ");
        assert!(
            !output.status.success() && said.contains("kept the last good 12 prefixes") && said.contains(cause),
            "{said}"
        );
        assert_eq!(kept()?, good);
        assert!(router.json("check")?["warnings"].to_string().contains("prefixes of AS-CUSTOMER are not up to date"));
        wait_verdict(&router, route, "accepted")
    };
    for (answer, cause) in [
        (object(0, 0, None), "the answer is empty"),
        (object(4, 2, None), "shrank from 10 entries to 4"),
        (object(10, 0, None), "for IPv6 shrank from 2 entries to 0"),
        (object(11, 2, Some(Fault::Error)), "the database is being reloaded"),
        (object(11, 2, Some(Fault::CutShort)), "bgpq4 failed"),
    ] {
        registry.set("AS-CUSTOMER", answer);
        refused(cause)?;
    }
    registry.set("AS-CUSTOMER", object(11, 2, Some(Fault::Silence)));
    router.write_config(&file.replace("timeout-seconds = 60", "timeout-seconds = 1"))?;
    refused("no whole answer in 1 s")?;
    router.write_config(&file.replace(":4343", ":4344"))?;
    refused("bgpq4 failed")?;

    // A refresh applies nothing else that is in the file, and confirms no reload.
    registry.set("AS-CUSTOMER", object(4, 2, None));
    router.write_config(&file)?;
    router.cli("reload --confirm-seconds 600")?;
    router.write_config(&file.replace("asn = 1\n", "asn = 2\n"))?;
    router.cli("irr refresh --force AS-CUSTOMER")?;
    wait_verdict(&router, route, "import policy")?;
    router.write_config(&file)?;
    router.cli("confirm")?;
    assert!(!router.cli("check")?.contains("AS-CUSTOMER"));
    assert_eq!(router.neighbors()?[0].established_count, 1);
    customer.speaker.ensure_up()
}
