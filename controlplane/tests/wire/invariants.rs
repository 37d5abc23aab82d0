//! What must hold of the codec for any bytes at all. The fuzz target and the seeded test both run this.

use peregrine_common::PerFamily;
use peregrine_common::configuration::PeerKind;
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::attrs::{Attrs, NextHop, code};
use peregrine_controlplane::wire::batch::{Item, Nlri, UpdateBatch};
use peregrine_controlplane::wire::decode::{Decoder, Treatment};
use peregrine_controlplane::wire::encode;
use peregrine_controlplane::wire::frame::{self, Frame, Kind};
use peregrine_controlplane::wire::notification::Notification;
use peregrine_controlplane::wire::open::Open;

pub const BOTH: PerFamily<bool> = PerFamily { ipv4: true, ipv6: true };

/// The first byte chooses what was negotiated. The rest is tried as a stream, and as the body of each kind of message.
/// Returns the number of routes that it announces.
pub fn check(bytes: &[u8]) -> usize {
    let Some((&choice, body)) = bytes.split_first() else { return 0 };
    let bit = |index: u8| choice >> index & 1 == 1;
    let format = Format {
        four_octet_asn: !bit(0),
        add_path: PerFamily { ipv4: bit(1), ipv6: bit(1) },
        extended_next_hop: !bit(2),
        max_message: frame::MAX_EXTENDED_MESSAGE,
    };
    let kind = [PeerKind::Internal, PeerKind::External, PeerKind::Confederation][usize::from(choice >> 5) % 3];
    let mut decoder = Decoder::new(format, PerFamily { ipv4: !bit(3), ipv6: !bit(4) }, kind);
    let mut batch = UpdateBatch::default();

    if let Ok(Some(frame)) = Frame::first(body, frame::MAX_MESSAGE) {
        assert!(body.starts_with(frame.bytes));
        let _ = decoder.refresh(frame, &mut UpdateBatch::default());
    }
    assert!(!Notification::parse(body).to_string().contains(char::is_control));
    if let Ok(open) = Open::parse(body) {
        check_open(&open);
    }
    match decoder.update(body, &mut batch) {
        Err(error) => assert_eq!((error.reason.0, &batch), (3, &UpdateBatch::default())),
        Ok(Some(fault)) if fault.treatment == Treatment::Withdraw => assert!(announced(&batch).is_empty()),
        Ok(_) => check_update(&batch, format),
    }
    announced(&batch).len()
}

fn check_open(open: &Open) {
    let mut bytes = Vec::new();
    open.write(&mut bytes);
    let again = Open::parse(&bytes[frame::HEADER..]).unwrap();
    // A list of only families that we do not carry cannot be written.
    if open.families().any() {
        assert_eq!(&again, open);
    }
}

/// Each route of a batch.
pub fn announced(batch: &UpdateBatch) -> Vec<(Nlri, Attrs<'_>, NextHop)> {
    let mut routes = Vec::new();
    for item in &batch.items {
        if let Item::Announce { attrs, next_hop, nlri } = item {
            let attrs = Attrs(&batch.attrs[attrs.clone()]);
            routes.extend(batch.nlri[nlri.clone()].iter().map(|&nlri| (nlri, attrs, *next_hop)));
        }
    }
    routes
}

/// Decodes UPDATEs that must be faultless and within the format's limit.
pub fn decode_all(mut bytes: &[u8], format: Format) -> UpdateBatch {
    let (mut decoder, mut batch) = (Decoder::new(format, BOTH, PeerKind::Internal), UpdateBatch::default());
    while !bytes.is_empty() {
        let frame = Frame::first(bytes, format.max_message).unwrap().unwrap();
        assert_eq!((frame.kind, decoder.update(frame.body(), &mut batch)), (Kind::Update, Ok(None)));
        bytes = &bytes[frame.bytes.len()..];
    }
    batch
}

/// What was decoded is canonical, and survives being sent to a new speaker and to an old one.
pub fn check_update(batch: &UpdateBatch, format: Format) {
    for item in &batch.items {
        let mut bytes = Vec::new();
        match item {
            Item::Announce { attrs, next_hop, nlri } => {
                let (attrs, nlri) = (Attrs(&batch.attrs[attrs.clone()]), &batch.nlri[nlri.clone()]);
                attrs.iter().for_each(|attribute| attribute.write(&mut bytes));
                assert_eq!(bytes, attrs.0);
                assert!(attrs.iter().is_sorted_by(|a, b| a.code < b.code));
                assert!(attrs.get(code::ORIGIN).is_some() && attrs.get(code::AS_PATH).is_some());
                for four_octet_asn in [true, false] {
                    check_announcement(Format { four_octet_asn, ..format }, attrs, *next_hop, nlri);
                }
            }
            Item::Withdraw { nlri } => {
                encode::withdraw(&mut bytes, &format, &batch.nlri[nlri.clone()]);
                let again = decode_all(&bytes, format);
                assert_eq!((&again.nlri[..], announced(&again).len()), (&batch.nlri[nlri.clone()], 0));
            }
            Item::EndOfRib(family) => {
                encode::end_of_rib(&mut bytes, *family);
                assert_eq!(decode_all(&bytes, format).items, [Item::EndOfRib(*family)]);
            }
            Item::Refresh(..) => {}
        }
    }
}

fn check_announcement(format: Format, attrs: Attrs<'_>, next_hop: NextHop, nlri: &[Nlri]) {
    let mut bytes = Vec::new();
    if encode::announce(&mut bytes, &format, attrs, &next_hop, nlri).is_err() {
        return assert!(attrs.0.len() > format.max_message / 2 && bytes.is_empty());
    }
    let again = decode_all(&bytes, format);
    assert_eq!(again.nlri, nlri);
    for (_, got, got_next_hop) in announced(&again) {
        assert_eq!(got_next_hop, next_hop);
        // AS4_PATH cannot carry confederation segments (RFC 6793 section 3).
        if format.four_octet_asn || attrs.as_path().segments().all(|segment| !segment.kind.is_confederation()) {
            assert_eq!(got, attrs);
        }
    }
}
