//! Loading the program, attaching it, and its maps.

#![allow(unsafe_code, reason = "it reads records that the XDP program wrote")]

use std::error::Error as _;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::path::Path;

use aya::maps::{DevMap, Map, MapData, MapError, PerCpuArray, ProgramArray, RingBuf, XskMap};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::xdp::XdpLink;
use aya::programs::{ProgramError, TestRun, TestRunOptions, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use zerocopy::IntoBytes;

use crate::layout::*;
use crate::link::{Linked, link};
use crate::{Context, Grace, Memory, Mode, Pins, Regions, Result, RuleMemory};

/// The name of the second program in the object, which the first jumps to.
const GENERAL_PATH: &str = "peregrine_general";

/// The loaded program. Dropping it leaves its links attached, since they are pinned.
pub struct Program {
    pub(crate) object: Ebpf,
    pub(crate) pins: Pins,
    /// The kernel's id of the program that is the general path.
    general_id: u32,
    counters: PerCpuArray<MapData, [CounterValues; MAX_PORTS]>,
    egress: DevMap<MapData>,
    sockets: XskMap<MapData>,
}

impl Program {
    /// Loads the program over the FIB that is pinned in `pins`, which must be `fib`, and over the [`RuleMemory`]
    /// there. If there is none, it pins an empty one.
    pub fn load(pins: &Pins, fib: &Memory) -> Result<Program> {
        let rules = RuleMemory::open(pins)?.map_or_else(|| RuleMemory::create(pins, 0), Ok)?;
        let open = |path| MapData::from_pin(path).cannot("open the XDP program's pinned maps");
        let (fib_array, rule_array) = (open(pins.fib_path())?, open(pins.path("rule_memory"))?);
        let symbols = [
            ("fib", Linked::Value(fib_array.fd().as_fd())),
            ("last_word", Linked::Number((Regions::START + fib.regions().trie - 1).into())),
            ("extension_at", Linked::Number(fib.regions().extension_at())),
            ("rule_memory", Linked::Value(rule_array.fd().as_fd())),
            ("rule_mask", Linked::Number((rules.size() - 1).into())),
            ("first_cpu_lane", Linked::Number(1 + rules.worker_lanes() as u64)),
        ];
        let linked = link(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/xdp.o")), &symbols);
        let mut object = EbpfLoader::new()
            .btf(None)
            .map_pin_path("meters", pins.path("meters"))
            .map_pin_path("short_counts", pins.path("short_counts"))
            .load(linked.cannot("link the XDP program")?.as_bytes())
            .cannot("create the XDP program's maps")?;
        let what = "load the XDP program, which needs Linux 6.6";
        xdp(&mut object).load().cannot(what)?;
        // The kernel empties an array of programs that has neither a descriptor nor a pin.
        let mut jump: ProgramArray<MapData> = take(&mut object, "general")?;
        let general = object.program_mut(GENERAL_PATH).ok_or("it has no general path").cannot(what)?;
        let general: &mut Xdp = general.try_into().cannot(what)?;
        general.load().cannot(what)?;
        jump.set(0, general.fd().cannot(what)?, 0).cannot(what)?;
        let general_id = general.info().cannot(what)?.id();
        // Processes that keep failing at their start leave one each. Ports run the oldest, or one of the newest.
        let earlier = pins.general_paths();
        pins.remove_general_paths(earlier.get(2..earlier.len().saturating_sub(4)).unwrap_or_default());
        jump.pin(pins.general_path(general_id)).cannot("pin the XDP program's general path")?;
        Ok(Program {
            counters: take(&mut object, "counters")?,
            egress: take(&mut object, "egress")?,
            sockets: take(&mut object, "sockets")?,
            pins: pins.clone(),
            general_id,
            object,
        })
    }

    /// Takes the ring of ARP and neighbour discovery frames.
    pub fn take_discovery(&mut self) -> Result<Events> {
        take(&mut self.object, "discovery").map(Events)
    }

    /// Takes the ring of traced frames.
    pub fn take_traces(&mut self) -> Result<Events> {
        take(&mut self.object, "traces").map(Events)
    }

    /// Attaches to an interface and pins the link.
    pub fn attach(&mut self, ifindex: u32, mode: Mode) -> Result<()> {
        attach(xdp(&mut self.object), ifindex, mode, &self.pins.link_path(ifindex, mode))
    }

    /// Puts this program in place of the one on a pinned link. Each packet meets one or the other.
    pub fn take_over(&mut self, ifindex: u32, mode: Mode) -> Result<()> {
        take_over(xdp(&mut self.object), &self.pins.link_path(ifindex, mode))
    }

    /// Frees what is left of the programs of earlier processes. No port may be running one any more.
    pub fn forget_earlier(&self) {
        let mut earlier = self.pins.general_paths();
        earlier.retain(|&id| id != self.general_id);
        // A packet that met an earlier program may not have jumped yet.
        if !earlier.is_empty() && Grace::new().and_then(|grace| grace.wait()).is_ok() {
            self.pins.remove_general_paths(&earlier);
        }
    }

    /// Lets the program send out of a port.
    pub fn set_egress(&mut self, port: usize, ifindex: u32) -> Result<()> {
        self.egress.set(port as u32, ifindex, None, 0).cannot("register an egress port")
    }

    /// Sends a queue's packets to an AF_XDP socket, until the socket is closed.
    pub fn set_socket(&mut self, port: usize, queue: u32, socket: RawFd) -> Result<()> {
        self.sockets.set((port * MAX_QUEUES) as u32 + queue, socket, 0).cannot("register an AF_XDP socket")
    }

    /// Each port's counters, summed over the CPUs.
    pub fn read_counters(&self) -> Result<Vec<CounterValues>> {
        let mut sums: Vec<CounterValues> = vec![[0; _]; MAX_PORTS];
        for cpu in self.counters.get(&0, 0).cannot("read the XDP program's counters")?.iter() {
            sums.as_flattened_mut().iter_mut().zip(cpu.as_flattened()).for_each(|(sum, count)| *sum += count);
        }
        sums.iter_mut().for_each(|port| port[COUNTER_FORWARDED] += port[COUNTER_GENERAL_PATH]);
        sums.iter_mut().for_each(|port| port[COUNTER_SAMPLE_POOL..=COUNTER_NEXT_SAMPLE].fill(0));
        Ok(sums)
    }

    /// Runs the program `repeat` times on a frame that seems to arrive on the loopback interface, and sends
    /// nothing. Gives the last XDP action and the frame as the program left it.
    pub fn test_run(&mut self, frame: &[u8], repeat: u32) -> Result<(u32, Vec<u8>)> {
        self.run_in_kernel(frame, None, repeat)
    }

    /// [`Program::test_run`], once, with only `linear` bytes of the frame in its first buffer. It needs Linux 6.18.
    pub fn test_run_split(&mut self, frame: &[u8], linear: u32) -> Result<(u32, Vec<u8>)> {
        // The kernel's `struct xdp_md`, whose second field is the end of the first buffer.
        self.run_in_kernel(frame, Some([0, linear, 0, 0, 0, 0].as_bytes()), 1)
    }

    fn run_in_kernel(&mut self, frame: &[u8], ctx_in: Option<&[u8]>, repeat: u32) -> Result<(u32, Vec<u8>)> {
        let mut output = vec![0; frame.len() + 64];
        let options =
            TestRunOptions { data_in: Some(frame), data_out: Some(&mut output), ctx_in, repeat, ..Default::default() };
        let result = xdp(&mut self.object).test_run(options).cannot("run the XDP program")?;
        output.truncate(result.data_size_out as usize);
        Ok((result.return_value, output))
    }
}

pub(crate) fn attach(program: &mut Xdp, ifindex: u32, mode: Mode, link_path: &Path) -> Result<()> {
    let what = format!("attach the XDP program in {} mode", mode.name());
    let flags = if mode == Mode::Native { XdpMode::Driver } else { XdpMode::Skb };
    let id = match program.attach_to_if_index(ifindex, flags) {
        Err(error) if matches!(errno(&error), Some(libc::EBUSY | libc::EEXIST)) => {
            return Err("another XDP program is attached; `bpftool net` names it").cannot("attach the XDP program");
        }
        other => other.cannot(&what)?,
    };
    let link = FdLink::try_from(program.take_link(id).cannot(&what)?).cannot(&what)?;
    link.pin(link_path).map(drop).cannot(&what)
}

pub(crate) fn take_over(program: &mut Xdp, link_path: &Path) -> Result<()> {
    let what = "replace the attached XDP program";
    let pinned = PinnedLink::from_pin(link_path).cannot(what)?;
    let id = program.attach_to_link(XdpLink::try_from(FdLink::from(pinned)).cannot(what)?).cannot(what)?;
    program.take_link(id).map(drop).cannot(what)
}

/// The program in an object that a port runs.
pub(crate) fn xdp(object: &mut Ebpf) -> &mut Xdp {
    let mut programs = object.programs_mut().filter(|(name, _)| *name != GENERAL_PATH);
    programs.find_map(|(_, program)| program.try_into().ok()).expect("the object has an XDP program")
}

pub(crate) fn take<M: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<M> {
    let what = format!("open the map {name}");
    object.take_map(name).ok_or("it is taken").cannot(&what)?.try_into().cannot(&what)
}

fn errno(error: &ProgramError) -> Option<i32> {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
}

/// Frames from the program. Its descriptor is readable while there are some.
pub struct Events(RingBuf<MapData>);

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let item = self.0.next().filter(|item| item.len() >= size_of::<Event>())?;
        // SAFETY: the item is long enough, and any bytes are a valid `Event`.
        Some(unsafe { item.as_ptr().cast::<Event>().read_unaligned() })
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
