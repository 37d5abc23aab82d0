//! Every message of the public captures and MRT files, through our codec and through bgpkit-parser.

mod capture;
#[expect(dead_code, reason = "the part that makes up its own input is for fuzzing")]
#[path = "../../../controlplane/tests/wire/invariants.rs"]
mod invariants;
mod route;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use bgpkit_parser::models::{AsnLength, BgpMessage};
use bgpkit_parser::parser::bgp::parse_bgp_message;
use bgpkit_parser::{BgpkitParser, Elementor, chunk_mrt_record};
use peregrine_bench::feed::Recording;
use peregrine_common::PerFamily;
use peregrine_common::configuration::PeerKind;
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::batch::{Item, UpdateBatch};
use peregrine_controlplane::wire::decode::{Decoder, Treatment};
use peregrine_controlplane::wire::frame::{self, Frame, Kind, frames};
use peregrine_controlplane::wire::notification::Notification;
use peregrine_controlplane::wire::open::Open;
use route::Route;

/// The files in a directory of the data, which are none if there is no data.
fn files(directory: &str) -> Result<Vec<PathBuf>> {
    let Some(data) = peregrine_bench::lab::data(directory) else { return Ok(Vec::new()) };
    let mut files = data.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    files.sort();
    anyhow::ensure!(!files.is_empty(), "{directory} is empty");
    Ok(files)
}

fn format(four_octet_asn: bool, add_path: bool) -> Format {
    let add_path = PerFamily::from_fn(|_| add_path);
    Format { four_octet_asn, add_path, extended_next_hop: true, max_message: frame::MAX_EXTENDED_MESSAGE }
}

fn decoder(format: Format) -> Decoder {
    Decoder::new(format, invariants::BOTH, PeerKind::Internal)
}

/// How many messages had each outcome.
type Tally = BTreeMap<String, usize>;

/// Checks one message, and counts it under its type or its fault.
fn check(frame: Frame<'_>, format: Format, tally: &mut Tally) -> Result<()> {
    let width = if format.four_octet_asn { AsnLength::Bits32 } else { AsnLength::Bits16 };
    let theirs = parse_bgp_message(&mut bytes::Bytes::copy_from_slice(frame.bytes), format.add_path.ipv4, &width);
    let (mut batch, mut again, mut outcome) = (UpdateBatch::default(), Vec::new(), format!("{:?}", frame.kind));
    match (frame.kind, theirs) {
        (Kind::Update, _) if let Err(error) = decoder(format).update(frame.body(), &mut UpdateBatch::default()) => {
            outcome = format!("the session ends with {error}");
        }
        (Kind::Update, theirs) => {
            let fault = decoder(format).update(frame.body(), &mut batch)?;
            invariants::check_update(&batch, format);
            match fault {
                Some(fault) => outcome = fault.to_string(),
                None if batch.items.is_empty() => outcome = "End-of-RIB of another family".into(),
                None => {}
            }
            if fault.is_none_or(|fault| fault.treatment != Treatment::Ignore) && !batch.items.is_empty() {
                let BgpMessage::Update(update) = theirs? else { bail!("they found no UPDATE") };
                let reach = update.attributes.get_reachable_nlri().map(|reach| reach.next_hop_addr());
                let mut elements = Elementor::bgp_update_to_elems(update, 0.0, &[0; 4].into(), &0.into());
                // Their summary gives IPv6 routes the NEXT_HOP attribute, where there is one.
                elements
                    .iter_mut()
                    .filter(|one| one.prefix.prefix.addr().is_ipv6())
                    .for_each(|one| one.next_hop = reach);
                // RFC 7607 has a router withdraw a path with AS 0.
                let treated = |route: Route| match route.path.iter().any(|&(_, asn)| asn == 0) {
                    true => Route { nlri: route.nlri, ..Route::default() },
                    false => route,
                };
                route::assert_same(Route::ours(&batch), elements.iter().map(Route::theirs).map(treated).collect());
            }
        }
        (Kind::Open, Ok(BgpMessage::Open(theirs))) => {
            let ours = Open::parse(frame.body())?;
            route::assert_same_open(&ours, &theirs);
            ours.write(&mut again);
            assert!(Open::parse(&again[frame::HEADER..])? == ours || !ours.families().any());
        }
        (Kind::Notification, Ok(BgpMessage::Notification(theirs))) => {
            let ours = Notification::parse(frame.body());
            ours.write(&mut again);
            assert_eq!((ours.reason, &ours.data, &again[..]), (theirs.error.get_codes(), &theirs.data, frame.bytes));
        }
        (Kind::Refresh, Ok(BgpMessage::RouteRefresh(theirs))) => {
            decoder(format).refresh(frame, &mut batch)?;
            let [Item::Refresh(family, subtype)] = batch.items[..] else { bail!("a refresh was ignored") };
            assert_eq!((family as u16 + 1, subtype as u8), (theirs.afi, theirs.subtype));
            peregrine_controlplane::wire::encode::refresh(&mut again, family, subtype);
            assert!(frame.body().starts_with(&again[frame::HEADER..]));
        }
        (Kind::Keepalive, Ok(BgpMessage::KeepAlive)) => {}
        (kind, theirs) => bail!("our {kind:?} is their {theirs:?}"),
    }
    *tally.entry(outcome).or_default() += 1;
    Ok(())
}

#[test]
fn every_captured_message_agrees_with_bgpkit_and_survives_re_encoding() -> Result<()> {
    let mut tally = Tally::new();
    for file in files("pcap")? {
        let (streams, before) = (capture::streams(&file)?, tally.values().sum::<usize>());
        for stream in streams {
            // A capture may end in the middle of a message.
            let whole: usize = frames(&stream).map(|frame| frame.bytes.len()).sum();
            assert_eq!(Frame::first(&stream[whole..], frame::MAX_EXTENDED_MESSAGE), Ok(None), "{file:?}");
            // Few captures hold both OPENs, so the format is the one in which the fewest UPDATEs are malformed.
            let malformed = |format: &Format| {
                let decoded = |frame: Frame<'_>| decoder(*format).update(frame.body(), &mut UpdateBatch::default());
                let cost = |frame| decoded(frame).map_or(4, |fault| fault.map_or(0, |fault| fault.treatment as usize));
                frames(&stream).filter(|frame| frame.kind == Kind::Update).map(cost).sum::<usize>()
            };
            let formats = [format(true, false), format(false, false), format(true, true), format(false, true)];
            let format = formats.into_iter().min_by_key(malformed).unwrap();
            frames(&stream)
                .try_for_each(|frame| check(frame, format, &mut tally))
                .map_err(|e| e.context(format!("{file:?}")))?;
        }
        assert!(tally.values().sum::<usize>() > before, "{file:?} gave no message");
    }
    println!("{tally:#?}");
    // The one with an empty NEXT_HOP also has MP_REACH twice, which RFC 7606 section 3g does not forgive.
    let is_fault = |outcome: &str| ["withdrawn", "discarded", "ends"].iter().any(|word| outcome.contains(word));
    let faults = Vec::from_iter(tally.iter().filter(|(outcome, _)| is_fault(outcome)).map(|(o, &n)| (o.as_str(), n)));
    assert!(tally.is_empty() || faults == [("the session ends with malformed attribute list (3/1)", 1)], "{faults:?}");
    Ok(())
}

fn unpacked(file: &Path) -> Result<impl Read> {
    let (is_bzip2, file) = (file.extension().is_some_and(|extension| extension == "bz2"), File::open(file)?);
    let reader: Box<dyn Read> = if is_bzip2 {
        Box::new(bzip2::read::MultiBzDecoder::new(file))
    } else {
        Box::new(flate2::read::MultiGzDecoder::new(file))
    };
    Ok(BufReader::new(reader))
}

#[test]
fn every_recorded_message_and_table_entry_agrees_with_bgpkit_and_survives_re_encoding() -> Result<()> {
    for file in files("mrt")? {
        let (mut reader, mut tally) = (unpacked(&file)?, Tally::new());
        while let Ok(record) = chunk_mrt_record(&mut reader) {
            let (kind, subtype) = (u16::from(record.common_header.entry_type), record.common_header.entry_subtype);
            if matches!((kind, subtype), (16 | 17, 1 | 4 | 6..=11)) {
                let four_octet = matches!(subtype, 4 | 7 | 9 | 11);
                let addresses = &record.message_bytes[if four_octet { 10 } else { 6 }..];
                let frame = frames(&addresses[if addresses[1] == 1 { 10 } else { 34 }..]).next().unwrap();
                check(frame, format(four_octet, subtype >= 8), &mut tally)?;
            }
        }
        if tally.is_empty() {
            tally.insert("table entries".into(), check_table(&file)?);
        }
        println!("{}: {tally:?}", file.file_name().unwrap().display());
        assert!(tally.iter().all(|(outcome, &count)| count > 0 && !outcome.contains("ends")));
    }
    Ok(())
}

fn check_table(file: &Path) -> Result<usize> {
    let Recording::Mrt(mut ours) = Recording::open(file, &indicatif::ProgressBar::hidden())? else { bail!("not MRT") };
    let (mut theirs, mut count) = (BgpkitParser::from_reader(unpacked(file)?).into_elem_iter(), 0);
    ours.for_each(|_, batch| {
        // The reader of tables does not keep next hops.
        let entry = theirs.next().map(|entry| Route { next_hop: Some([0; 4].into()), ..Route::theirs(&entry) });
        // Nor does bgpkit keep a table's path identifiers.
        let mut routes = Route::ours(batch);
        routes.iter_mut().flat_map(|route| &mut route.nlri).for_each(|nlri| nlri.path_id = 0);
        // A collector's own routes have no ORIGIN, and are read as INCOMPLETE.
        let entry = entry.map(|entry| Route { origin: entry.origin.or(Some(2)), ..entry });
        route::assert_same(routes, entry.into_iter().collect());
        invariants::check_update(batch, format(true, true));
        count += 1;
        Ok(())
    })?;
    assert!(theirs.next().is_none());
    Ok(count)
}
