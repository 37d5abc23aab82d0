//! Any bytes as FlowSpec rules: in an UPDATE, as text, and on their way to the dataplane.

#![no_main]

#[path = "../../controlplane/tests/wire/flowspec_invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    invariants::check(bytes);
});
