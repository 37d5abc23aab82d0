//! Which privileges this process has, so that an error can name the one that is missing.

/// The capabilities that matter to a router, by the kernel's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    NetBindService = 10,
    NetAdmin = 12,
    NetRaw = 13,
    IpcLock = 14,
    SysAdmin = 21,
    Perfmon = 38,
    Bpf = 39,
}

impl Capability {
    pub const fn name(self) -> &'static str {
        match self {
            Self::NetBindService => "CAP_NET_BIND_SERVICE",
            Self::NetAdmin => "CAP_NET_ADMIN",
            Self::NetRaw => "CAP_NET_RAW",
            Self::IpcLock => "CAP_IPC_LOCK",
            Self::SysAdmin => "CAP_SYS_ADMIN",
            Self::Perfmon => "CAP_PERFMON",
            Self::Bpf => "CAP_BPF",
        }
    }

    /// The names of the capabilities in `needed` that this process lacks. Empty if /proc cannot be read.
    pub fn missing(needed: impl IntoIterator<Item = Capability>) -> Vec<&'static str> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
        let has = |capability: Capability| mask.is_none_or(|mask| mask >> capability as u32 & 1 == 1);
        let is_implied = |capability| matches!(capability, Self::Perfmon | Self::Bpf) && has(Self::SysAdmin);
        needed.into_iter().filter(|&capability| !has(capability) && !is_implied(capability)).map(Self::name).collect()
    }
}
