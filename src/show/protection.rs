//! `peregrine show protection`, and self-protection's line in `explain`.

use anyhow::Result;
use peregrine_common::api::dataplane::{Action, ExtraRequest, FibEntry};
use peregrine_common::api::protection::ClassStatus;
use peregrine_common::configuration::ProtectionClass;

use super::Rows;
use crate::output::{Output, Table};
use crate::router::Router;

pub fn table(out: &mut Output, classes: Rows<ClassStatus>) -> Result<()> {
    let mut table = Table::new(out, &["Class", ">Limit/s", ">Passed", ">Limited", "Flooded now"]);
    for class in classes {
        let ClassStatus { class, limit_pps, passed, limited, flooded_ports, .. } = class?;
        let limit = limit_pps.map_or("none".into(), |limit| limit.to_string());
        table.row([class, limit, passed.to_string(), limited.to_string(), flooded_ports.join(" ")])?;
    }
    table.finish("")
}

/// The class that transit by a FIB entry is in, if there is one and the dataplane says how it stands.
pub fn class_of(router: &Router, entry: &FibEntry) -> Option<ClassStatus> {
    let class = match entry.action {
        Action::NoRoute | Action::Unreachable | Action::LinkDown => ProtectionClass::NoRoute,
        Action::Forward if entry.next_hops.iter().any(|hop| hop.mac.is_none()) => ProtectionClass::Unresolved,
        Action::Local => ProtectionClass::Host,
        Action::Forward | Action::Kernel | Action::Blackhole => return None,
    };
    let classes: Vec<ClassStatus> = router.all(&ExtraRequest::Protection).ok()?;
    classes.into_iter().find(|status| status.class == class.name())
}

/// Prints what a class's limit means for the traffic that `explain` is about.
pub fn describe(out: &mut Output, status: &ClassStatus) -> Result<()> {
    let Some(limit) = status.limit_pps else { return Ok(()) };
    let now = match &status.flooded_ports[..] {
        [] => String::new(),
        ports => format!(", and is flooded now from {}", ports.join(", ")),
    };
    out.field("Protection", format_args!("the class {} is limited to {limit} packets/s{now}", status.class))
}
