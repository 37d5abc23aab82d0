//! How far the limits on a configuration's size stretch, by the memory that the process may use.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::sysinfo::sysinfo;

/// The memory in which a configuration at its least limits can be loaded.
const UNIT_BYTES: u64 = 2 << 30;

/// What to multiply a limit by: 1, and more for each further 2 GiB, so that only what might not fit is refused.
pub(super) fn scale() -> usize {
    static SCALE: LazyLock<usize> = LazyLock::new(|| (usable_bytes() / UNIT_BYTES).clamp(1, 64) as usize);
    *SCALE
}

/// The least of the machine's memory, the process's resource limits and the limits of its control groups.
fn usable_bytes() -> u64 {
    let resources = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA].map(|it| getrlimit(it).map_or(0, |(soft, _)| soft));
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = resources.into_iter().chain(control_group_limits(Path::new("/sys/fs/cgroup"), &groups));
    limits.fold(sysinfo().map_or(0, |machine| machine.ram_total()), u64::min)
}

/// The memory limits of the groups that `groups` lists, and of those above them, in either version's hierarchy.
fn control_group_limits(root: &Path, groups: &str) -> Vec<u64> {
    let mut limits = Vec::new();
    for (controllers, group) in groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(":/")) {
        let file = match controllers {
            "" => "memory.max",
            "memory" => "memory.limit_in_bytes",
            _ => continue,
        };
        let read = |group: &Path| fs::read_to_string(root.join(controllers).join(group).join(file)).ok();
        limits.extend(Path::new(group).ancestors().filter_map(|group| read(group)?.trim().parse::<u64>().ok()));
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limits_of_a_control_group_and_its_parents_are_found_in_both_hierarchies() {
        let root = tempfile::tempdir().unwrap();
        for (file, value) in [("a/b/memory.max", "max"), ("a/memory.max", "7"), ("memory/c/memory.limit_in_bytes", "9")]
        {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{value}\n")).unwrap();
        }
        assert_eq!(control_group_limits(root.path(), "4:memory:/c\n3:cpu:/a\n0::/a/b\n"), [9, 7]);
    }
}
