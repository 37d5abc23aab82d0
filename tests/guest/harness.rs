//! The parts of the harness that the drivers' scenarios do not use.

use anyhow::Result;
use peregrine_bench::lab::wait_until;

use crate::machine::{Guest, Nic};

#[test]
#[ignore = "run by `make test-drivers`"]
fn a_cable_between_two_nics_of_a_guest_carries_vlans_and_can_be_pulled() -> Result<()> {
    let guest = Guest::boot("6.12", &[Nic::virtio(1).cabled_to(Nic::virtio(1))])?;
    guest.sh("ip link add link p1 name v7 up type vlan id 7; ip address add 10.7.0.1/24 dev v7
              ip -n host1 link add link eth0 name v7 up type vlan id 7; ip -n host1 address add 10.7.0.2/24 dev v7
              ping -c 1 -w 30 10.7.0.2")?;
    for (plugged, carriers) in [(false, "0\n0\n"), (true, "1\n1\n")] {
        guest.set_cable(1, plugged)?;
        let script = "cat /sys/class/net/p1/carrier; ip netns exec host1 cat /sys/class/net/eth0/carrier";
        wait_until("both ends to notice", || Ok(guest.sh(script)? == carriers))?;
    }
    guest.ensure_kernel_is_quiet()?;

    guest.sh("echo '<4>a warning' >/dev/kmsg")?;
    wait_until("the warning to be noticed", || Ok(guest.ensure_kernel_is_quiet().is_err()))
}
