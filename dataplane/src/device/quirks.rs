//! What particular drivers do that their `xdp-features` do not say. It was read from the source of Linux 6.12 and 7.3.
//!
//! This is the only place that knows drivers by name. docs/drivers.md has the same table for operators.

/// When a driver resets its device, which takes the link down for up to some seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reset {
    /// At no time that is known.
    #[default]
    Never,
    /// When the first XDP program is attached, and when the last is detached.
    OnAttach,
    /// Also when one program replaces another, which a relay program keeps from it.
    OnReplace,
}

/// What a driver does about its device's merging of received packets (LRO or hardware GRO), which XDP cannot take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Merging {
    #[default]
    Unknown,
    /// It refuses native XDP until the operator turns merging off.
    RefusesXdp,
    /// It turns merging off by itself.
    Stops,
}

/// One driver's quirks. The default is a driver with none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quirks {
    pub reset: Reset,
    /// The largest MTU at which it runs XDP natively, with pages of 4 KiB.
    pub max_native_mtu: Option<u32>,
    /// It runs XDP natively only while at most half of its queues are in use.
    pub needs_spare_queues: bool,
    pub merging: Merging,
    /// Where it cannot give XDP frames of several buffers but can receive large ones, it accepts a program and
    /// never runs it.
    pub skips_xdp_for_large_buffers: bool,
    /// It sends a redirect by the queue that has the CPU's number, and discards it if there is no such queue.
    pub redirect_queue_is_cpu: bool,
    /// It claims to take redirects of several buffers, and sends only the first buffer.
    pub truncates_jumbo_redirects: bool,
    /// In generic mode it passes on a hypervisor's packets with their checksums unfinished, and perhaps merged.
    pub passes_on_offloads: bool,
    /// Attaching XDP adds queues that `ethtool -l` shows and that receive, but that no socket can send by.
    pub adds_queues_for_xdp: bool,
    /// For this long, each bind and release of a zero-copy queue stops every redirect to the device.
    pub zero_copy_bind_milliseconds: Option<u32>,
}

impl Quirks {
    /// The quirks of a driver, by the name that `ethtool -i` shows.
    pub fn of(driver: &str) -> Quirks {
        let none = Quirks::default();
        let resets = Quirks { reset: Reset::OnAttach, ..none };
        match driver {
            // bnxt_xdp_set, bnxt_xdp_xmit
            "bnxt_en" => {
                Quirks { reset: Reset::OnReplace, merging: Merging::Stops, truncates_jumbo_redirects: true, ..none }
            }
            // e1000_set_features, as VLAN stripping is turned off
            "e1000e" => resets,
            // ena_xdp_allowed
            "ena" => Quirks { max_native_mtu: Some(3498), needs_spare_queues: true, ..resets },
            // gve_verify_xdp_configuration
            "gve" => {
                Quirks { max_native_mtu: Some(2032), merging: Merging::RefusesXdp, needs_spare_queues: true, ..resets }
            }
            // netvsc_xdp_set
            "hv_netvsc" => Quirks { max_native_mtu: Some(3506), merging: Merging::RefusesXdp, ..none },
            // i40e_xdp_setup, i40e_xdp_xmit, i40e_queue_pair_disable
            "i40e" => Quirks { redirect_queue_is_cpu: true, zero_copy_bind_milliseconds: Some(50), ..resets },
            // ice_xdp_setup_prog
            "ice" => resets,
            // igb_xdp_setup
            "igb" => Quirks { max_native_mtu: Some(3046), ..resets },
            // igc_xdp_set_prog
            "igc" => Quirks { max_native_mtu: Some(1500), ..resets },
            // ixgbe_xdp_setup, ixgbevf_xdp_setup
            "ixgbe" | "ixgbevf" => Quirks { max_native_mtu: Some(3050), merging: Merging::RefusesXdp, ..resets },
            // mlx5e_xdp_allowed, mlx5e_xdp_xmit
            "mlx5_core" => Quirks { merging: Merging::RefusesXdp, redirect_queue_is_cpu: true, ..resets },
            // receive_buf, virtnet_xdp_set
            "virtio_net" => Quirks {
                merging: Merging::Stops,
                skips_xdp_for_large_buffers: true,
                passes_on_offloads: true,
                adds_queues_for_xdp: true,
                ..none
            },
            _ => none,
        }
    }
}
