//! Taking over a FIB that an earlier build left pinned.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use peregrine_ebpf::layout::FORMAT;

use super::frames::random_frame;
use super::program::{XDP_REDIRECT, load, with_pins};
use super::*;

/// The BPF array of [`router`] with a loose source check, as commit 31aa341 wrote it. Never write it again.
fn format_1() -> Vec<u8> {
    let mut image = Vec::new();
    flate2::read::GzDecoder::new(&include_bytes!("format-1.fib.gz")[..]).read_to_end(&mut image).unwrap();
    assert_eq!(image[..8], *b"PGRN\x01\0\0\0");
    image
}

#[test]
fn a_fib_in_format_1_is_converted_and_forwards_from_the_first_packet_as_a_new_one_does() {
    assert_is_converted_from(1);
}

#[test]
fn a_fib_in_format_2_is_converted_and_forwards_from_the_first_packet_as_a_new_one_does() {
    assert_is_converted_from(2);
}

fn assert_is_converted_from(format: u32) {
    with_pins(|pins| {
        let fresh = router(Fib::in_kernel(SMALL).unwrap(), ReversePath::Loose);
        let mut reference = load(pins, &fresh);
        pins.set_fib_image(&format_1()).unwrap();
        if format == 2 {
            // The conversion adds the extension and leaves the trie as it was, which is just what format 2 had.
            pins.fib().unwrap().unwrap().state().format.store(2, SeqCst);
        }
        assert_eq!(pins.changed_offloads().unwrap(), [(1, 0), (2, 0), (3, 0)]);

        let memory = pins.fib().unwrap().unwrap();
        assert_eq!((memory.converted_from(), memory.state().format.load(SeqCst)), (Some(format), FORMAT));
        // A process that died now would leave the converted FIB for the next.
        assert_eq!(pins.fib().unwrap().unwrap().converted_from(), None);
        let mut fib = Fib::adopt(Arc::new(memory), SMALL).unwrap();
        let mut program = load(pins, &fib);
        let kinds =
            |fib: &Fib| fib.generation().interfaces().map(|(id, it)| (id, it.index, it.kind)).collect::<Vec<_>>();
        assert_eq!((kinds(&fib), fib.usage().prefixes), (kinds(&fresh), fresh.usage().prefixes));

        // The new program takes the ports over before the dataplane has looked at the host.
        let mut random = fastrand::Rng::with_seed(1);
        let frames: Vec<_> = (0..2000).map(|_| random_frame(&mut random).0).collect();
        let expected: Vec<_> = frames.iter().map(|frame| reference.test_run(frame, 1).unwrap()).collect();
        assert!(expected.iter().filter(|(action, _)| *action == XDP_REDIRECT).count() > 200);
        let bytes_as_found = fib.usage().used_bytes;
        for _ in 0..2 {
            for (frame, expected) in frames.iter().zip(&expected) {
                assert_eq!(&program.test_run(frame, 1).unwrap(), expected, "for {frame:02x?}");
            }
            let interfaces: Vec<_> = fresh.generation().interfaces().map(|(_, it)| it.clone()).collect();
            fib.sync_interfaces(&interfaces).unwrap();
            // This gives the trie's nodes their new forms.
            while fib.pack() {}
        }
        assert!(fib.usage().used_bytes < bytes_as_found);
    });
}

#[test]
fn a_fib_in_format_1_that_is_cut_short_is_refused_and_left_pinned() {
    with_pins(|pins| {
        let image = format_1();
        pins.set_fib_image(&image[..image.len() - 4096]).unwrap();
        for _ in 0..2 {
            let error = anyhow::Error::from(pins.fib().err().unwrap());
            assert!(format!("{error:#}").contains("its header and its size disagree"), "{error:#}");
        }
    });
}
