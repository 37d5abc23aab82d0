//! Devices that the test machine lacks, faked as their drivers report them.

use super::*;

const NATIVE: u64 = FeatureBits::BASIC | FeatureBits::REDIRECT;
const MULTI_BUFFER: u64 = NATIVE | FeatureBits::RX_SG;
const ON: Feature = Feature { on: true, changeable: true };
const FIXED: Feature = Feature { on: true, changeable: false };

/// A device with 8 of 8 queues in use and no offloads.
fn device(driver: &str, xdp: u64, mtu: u32) -> Profile {
    let channels = Channels { in_use: 8, most: 8, combined: true };
    Profile { name: "eth1".into(), driver: driver.into(), mtu, xdp: FeatureBits(xdp), channels, ..Default::default() }
}

#[test]
fn a_device_that_will_not_run_xdp_natively_falls_back_or_is_refused_with_the_cause_and_a_fix() {
    let split = Channels { in_use: 4, most: 4, combined: false };
    let gro_off = Feature { on: false, changeable: true };
    let cases = [
        (device("igb", NATIVE, 3200), "above an MTU of 3046", Some("ip link set dev eth1 mtu 3046")),
        (device("igc", NATIVE, 1600), "above an MTU of 1500", Some("ip link set dev eth1 mtu 1500")),
        (
            device("ena", 0, 9001),
            "more than half of its 8 queues",
            Some("ip link set dev eth1 mtu 3498 && ethtool -L eth1 combined 4"),
        ),
        (
            Profile { channels: split, hardware_gro: ON, ..device("gve", NATIVE, 1460) },
            "while rx-gro-hw is on",
            Some("ethtool -L eth1 rx 2 tx 2 && ethtool -K eth1 rx-gro-hw off"),
        ),
        (Profile { lro: ON, ..device("hv_netvsc", NATIVE, 1500) }, "while lro is on", Some("ethtool -K eth1 lro off")),
        (Profile { hardware_gro: ON, ..device("virtio_net", NATIVE, 1500) }, "mrg_rxbuf=on", None),
        (Profile { hardware_gro: gro_off, ..device("virtio_net", NATIVE, 1500) }, "mrg_rxbuf=on", None),
        (Profile { hardware_gro: FIXED, ..device("virtio_net", MULTI_BUFFER, 1500) }, "ctrl_guest_offloads=on", None),
        (device("ixgbevf", FeatureBits::BASIC, 1500), "cannot redirect", None),
    ];
    for (device, cause, fix) in cases {
        assert!(!device.is_native_worth_trying(), "{device:?}");
        assert_eq!([XdpMode::Auto, XdpMode::Generic].map(|mode| device.refusal(mode)), [None, None]);
        for problem in [device.fallback(), device.refusal(XdpMode::Native)].map(Option::unwrap) {
            assert!(problem.message.contains(cause) && problem.fix.as_deref() == fix, "{problem}");
        }
    }
}

#[test]
fn a_device_that_works_brings_no_complaint() {
    let devices = [
        device("igb", NATIVE, 3046),
        Profile { large_pages: true, ..device("igb", NATIVE, 9000) },
        device("ice", MULTI_BUFFER, 9000),
        device("mlx5_core", MULTI_BUFFER, 1500),
        device("virtio_net", NATIVE, 1500),
        Profile { hardware_gro: ON, ..device("virtio_net", MULTI_BUFFER, 9000) },
        Profile { hardware_gro: ON, ..device("bnxt_en", MULTI_BUFFER, 1500) },
        Profile { channels: Channels { in_use: 4, most: 8, combined: true }, ..device("ena", NATIVE, 1500) },
    ];
    for device in devices {
        let found =
            (device.refusal(XdpMode::Native), device.fallback(), device.hidden_tags(), device.native_warnings(7));
        assert_eq!(found, (None, None, None, vec![]), "{device:?}");
    }
}

#[test]
fn a_device_that_always_strips_tags_is_refused_only_if_it_has_vlans() {
    let tg3 = Profile { fixed_stripping: Some("rx-vlan-offload"), ..device("tg3", 0, 1500) };
    assert_eq!(tg3.refusal(XdpMode::Auto), None);
    assert!(tg3.hidden_tags().unwrap().message.contains("routed as if untagged"));
    assert_eq!(Profile { filters_vlans: true, ..tg3.clone() }.hidden_tags(), None);
    let refusal = Profile { carries_vlans: true, ..tg3 }.refusal(XdpMode::Generic).unwrap();
    assert!(refusal.message.contains("cannot turn off rx-vlan-offload"), "{refusal}");
}

#[test]
fn interrupts_past_the_queue_count_bring_a_fix_only_where_the_device_has_enough_queues() {
    for driver in ["mlx5_core", "i40e"] {
        let device = Profile {
            channels: Channels { in_use: 4, most: 16, combined: true },
            ..device(driver, MULTI_BUFFER, 1500)
        };
        let fixes = |cpu| device.native_warnings(cpu).into_iter().map(|warning| warning.fix).collect::<Vec<_>>();
        assert_eq!([3, 4, 16].map(fixes), [vec![], vec![Some("ethtool -L eth1 combined 5".into())], vec![None]]);
        assert_eq!([0, 1 << 20].map(|queues| redirect_cpus(device.quirks(), queues)), [Some(0), None]);
    }
    assert_eq!(redirect_cpus(Quirks::of("ice"), 0), None);
}
