//! The XDP programs against the verifier's limits on nested calls, as Linux 6.6 counts them. Later kernels round each
//! frame up less, so a program that they load may still be too deep.

use aya_obj::Object;
use aya_obj::generated::bpf_insn;

const MAX_STACK_BYTES: usize = 512;
const MAX_FRAMES: usize = 8;
const FRAME_ROUNDING: usize = 32;

const FRAME_POINTER: u8 = 10;
const CALL: u8 = 0x85;
const MOVE: u8 = 0xbf;
const ADD: u8 = 0x07;

/// Where the functions start that `code`, which is at `start`, calls.
fn callees(code: &[bpf_insn], start: usize) -> impl Iterator<Item = usize> {
    let calls = code.iter().enumerate().filter(|(_, it)| it.code == CALL && it.src_reg() == 1);
    calls.map(move |(at, call)| (start + at + 1).wrapping_add_signed(call.imm as isize))
}

/// The lowest place in its frame that a function reads, writes or takes the address of.
fn frame_bytes(code: &[bpf_insn]) -> usize {
    let place = |(at, it): (usize, &bpf_insn)| match it.code {
        MOVE if it.src_reg() == FRAME_POINTER => {
            code[at + 1..].iter().find(|next| next.code == ADD && next.dst_reg() == it.dst_reg()).map(|add| add.imm)
        }
        _ => [it.src_reg(), it.dst_reg()].contains(&FRAME_POINTER).then_some(it.off.into()),
    };
    code.iter().enumerate().filter_map(place).min().unwrap_or(0).unsigned_abs() as usize
}

/// The frames of each chain of calls from the function at `start`.
fn chains(program: &[bpf_insn], starts: &[usize], start: usize) -> Vec<Vec<usize>> {
    let code = &program[start..starts.iter().copied().filter(|&next| next > start).min().unwrap_or(program.len())];
    let own = frame_bytes(code).max(1).next_multiple_of(FRAME_ROUNDING);
    let callees: std::collections::BTreeSet<_> = callees(code, start).collect();
    let below = callees.into_iter().flat_map(|callee| chains(program, starts, callee)).chain([Vec::new()]);
    below.map(|chain| [vec![own], chain].concat()).collect()
}

#[test]
fn no_chain_of_calls_is_too_deep_for_linux_6_6() {
    let mut object = Object::parse(aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/xdp.o"))).unwrap();
    object.relocate_calls(&object.functions.keys().map(|(section, _)| *section).collect()).unwrap();
    for (name, program) in &object.programs {
        let code = &object.functions[&program.function_key()].instructions;
        let chains = chains(code, &callees(code, 0).collect::<Vec<_>>(), 0);
        let largest = chains.iter().max_by_key(|chain| chain.iter().sum::<usize>()).unwrap();
        let longest = chains.iter().map(Vec::len).max().unwrap();
        println!("{name}: frames of {largest:?} bytes, and up to {longest} frames");
        assert!(largest.len() > 1 && largest.iter().sum::<usize>() <= MAX_STACK_BYTES, "{name}: {largest:?}");
        assert!(longest <= MAX_FRAMES, "{name}: {longest} frames");
    }
}
