//! The JSON that rpki-client, Routinator and StayRTR write, in each of the layouts that they have had.
//!
//! A file with one bad record is refused whole, since a missing VRP can make a good route invalid. So is one with a key
//! that looks like a misspelling or another layout of one that we read, since it would otherwise be lost in silence.

use std::fmt;
use std::io::{self, BufRead, BufReader};
use std::marker::PhantomData;

use peregrine_common::{Asn, Prefix};
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Vrp;
use super::data::MAX_RECORDS;
use super::json_text::JsonText;

/// The most ASPAs in a file. There are under 200,000 ASes.
const MAX_ASPAS: usize = 1_000_000;
/// The most providers in one ASPA, which is also the most that RTR can carry.
const MAX_PROVIDERS: usize = 65_535;

/// The contents of a file.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Records {
    pub roas: Vec<Roa>,
    pub aspas: Vec<Aspa>,
    /// The number of providers in all of `aspas`, when they were read.
    providers: usize,
}

#[derive(Debug, PartialEq)]
pub(super) struct Roa {
    pub vrp: Vrp,
    /// A Unix time, of which the greatest means never.
    pub expires: u32,
}

#[derive(Debug, PartialEq)]
pub(super) struct Aspa {
    pub customer: Asn,
    pub providers: Vec<Asn>,
    /// A Unix time, of which the greatest means never.
    pub expires: u32,
}

/// `time` as the `expires` of a record.
pub(super) fn expiry(time: Option<u64>) -> u32 {
    time.and_then(|time| time.try_into().ok()).unwrap_or(u32::MAX)
}

impl Records {
    pub fn read(source: impl BufRead) -> io::Result<Records> {
        Ok(serde_json::from_reader(BufReader::with_capacity(1 << 16, JsonText::new(source)?))?)
    }
}

/// The keys that we read, whatever their case, hyphens and underscores.
#[derive(Clone, Copy, PartialEq)]
enum Key {
    Roas,
    Aspas,
    /// `ipv4` or `ipv6`, under which older files keep their ASPAs apart.
    Family,
    Prefix,
    MaxLength,
    Asn,
    Expires,
    Customer,
    Providers,
    Other,
}

/// Reads a key, either of the top-level object or of a record.
struct KeyOf {
    top_level: bool,
}

impl<'de> DeserializeSeed<'de> for KeyOf {
    type Value = Key;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Key, D::Error> {
        deserializer.deserialize_identifier(self)
    }
}

impl Visitor<'_> for KeyOf {
    type Value = Key;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, written: &str) -> Result<Key, E> {
        let known = |name: &str| match name {
            "roas" => Some(Key::Roas),
            "aspas" | "providerauthorizations" => Some(Key::Aspas),
            "ipv4" | "ipv6" => Some(Key::Family),
            "prefix" => Some(Key::Prefix),
            "maxLength" | "maxlength" | "maxlen" | "maxprefixlength" => Some(Key::MaxLength),
            "asn" | "asid" => Some(Key::Asn),
            "expires" => Some(Key::Expires),
            "customer" | "customerasid" | "customerasn" => Some(Key::Customer),
            "providers" | "providerset" => Some(Key::Providers),
            "ta" => Some(Key::Other),
            _ => None,
        };
        // The usual spellings need no allocation.
        if let Some(key) = known(written) {
            return Ok(key);
        }
        let name = written.replace(['_', '-', ' '], "").to_ascii_lowercase();
        let stems: &[&str] = if self.top_level { &["aspa", "provider", "vap"] } else { &["max"] };
        match known(&name) {
            None if stems.iter().any(|stem| name.starts_with(stem)) => {
                let instead = if self.top_level { "ASPAs go under \"aspas\"" } else { "write \"maxLength\"" };
                Err(E::custom(format!("the key {written:.40?} is unknown: {instead}")))
            }
            key => Ok(key.unwrap_or(Key::Other)),
        }
    }
}

/// Reads the value of a key that may stand only once in its object.
fn once<'de, A: MapAccess<'de>, T: Deserialize<'de>>(
    map: &mut A,
    slot: &mut Option<T>,
    name: &'static str,
) -> Result<(), A::Error> {
    slot.replace(map.next_value()?).map_or(Ok(()), |_| Err(de::Error::duplicate_field(name)))
}

/// Implements `Deserialize` for a type that is written as an object, with `$body` reading it from `$map`.
macro_rules! object {
    ($type:ty, $expecting:literal, |$map:ident| $body:block) => {
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Object;

                impl<'de> Visitor<'de> for Object {
                    type Value = $type;

                    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                        f.write_str($expecting)
                    }

                    fn visit_map<A: MapAccess<'de>>(self, mut $map: A) -> Result<$type, A::Error> $body
                }

                deserializer.deserialize_map(Object)
            }
        }
    };
}

object!(Records, "an object with \"roas\"", |map| {
    let (mut records, mut roas) = (Records::default(), None::<Bounded<Roa, MAX_RECORDS>>);
    while let Some(key) = map.next_key_seed(KeyOf { top_level: true })? {
        match key {
            Key::Roas => once(&mut map, &mut roas, "roas")?,
            Key::Aspas => map.next_value_seed(AspasInto(&mut records))?,
            _ => _ = map.next_value::<IgnoredAny>()?,
        }
    }
    Ok(Records { roas: roas.ok_or_else(|| de::Error::missing_field("roas"))?.0, ..records })
});

object!(Roa, "a ROA with \"prefix\" and \"asn\"", |map| {
    let (mut prefix, mut max_length, mut asn, mut expires) = (None::<Prefix>, None::<Option<u8>>, None, None);
    while let Some(key) = map.next_key_seed(KeyOf { top_level: false })? {
        match key {
            Key::Prefix => once(&mut map, &mut prefix, "prefix")?,
            Key::MaxLength => once(&mut map, &mut max_length, "maxLength")?,
            Key::Asn => once(&mut map, &mut asn, "asn")?,
            Key::Expires => once(&mut map, &mut expires, "expires")?,
            _ => _ = map.next_value::<IgnoredAny>()?,
        }
    }
    let prefix = prefix.ok_or_else(|| de::Error::missing_field("prefix"))?;
    let asn = asn.ok_or_else(|| de::Error::missing_field("asn"))?;
    let vrp = Vrp::new(prefix, max_length.flatten().unwrap_or(prefix.length()), asn).map_err(de::Error::custom)?;
    Ok(Roa { vrp, expires: expiry(expires.flatten()) })
});

object!(Aspa, "an ASPA with \"customer_asid\" and \"providers\"", |map| {
    let (mut customer, mut providers, mut expires) = (None, None::<Bounded<Provider, MAX_PROVIDERS>>, None);
    while let Some(key) = map.next_key_seed(KeyOf { top_level: false })? {
        match key {
            Key::Customer => once(&mut map, &mut customer, "customer_asid")?,
            Key::Providers => once(&mut map, &mut providers, "providers")?,
            Key::Expires => once(&mut map, &mut expires, "expires")?,
            _ => _ = map.next_value::<IgnoredAny>()?,
        }
    }
    let customer = customer.ok_or_else(|| de::Error::missing_field("customer_asid"))?;
    let providers = providers.ok_or_else(|| de::Error::missing_field("providers"))?.0;
    Ok(Aspa { customer, providers: providers.iter().map(|it| it.0).collect(), expires: expiry(expires.flatten()) })
});

/// A provider: its AS number, or in the oldest layout an object with that as `asid`.
struct Provider(Asn);

impl<'de> Deserialize<'de> for Provider {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Provider, D::Error> {
        struct Either;

        impl<'de> Visitor<'de> for Either {
            type Value = Asn;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("the AS number of a provider")
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Asn, E> {
                Asn::deserialize(de::value::U64Deserializer::new(number))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Asn, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Asn, A::Error> {
                let mut asn = None;
                while let Some(key) = map.next_key_seed(KeyOf { top_level: false })? {
                    match key {
                        Key::Asn => once(&mut map, &mut asn, "asid")?,
                        _ => _ = map.next_value::<IgnoredAny>()?,
                    }
                }
                asn.ok_or_else(|| de::Error::missing_field("asid"))
            }
        }

        deserializer.deserialize_any(Either).map(Provider)
    }
}

/// Adds ASPAs to the records: a list of them, or an object with a list for each of `ipv4` and `ipv6`.
struct AspasInto<'a>(&'a mut Records);

impl<'de> DeserializeSeed<'de> for AspasInto<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for AspasInto<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of ASPAs, or one each under \"ipv4\" and \"ipv6\"")
    }

    /// Go writes an empty list as `null`.
    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        while let Some(aspa) = list.next_element::<Aspa>()? {
            self.0.providers += aspa.providers.len();
            if self.0.aspas.len() == MAX_ASPAS || self.0.providers > MAX_RECORDS {
                let limits = format!("there are more than {MAX_ASPAS} ASPAs, or {MAX_RECORDS} providers in them");
                return Err(de::Error::custom(limits));
            }
            self.0.aspas.push(aspa);
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key_seed(KeyOf { top_level: false })? {
            if key != Key::Family {
                return Err(de::Error::invalid_type(de::Unexpected::Map, &self));
            }
            map.next_value_seed(AspasInto(self.0))?;
        }
        Ok(())
    }
}

/// A list that is refused as soon as it has more than `MAX` items.
struct Bounded<T, const MAX: usize>(Vec<T>);

impl<'de, T: Deserialize<'de>, const MAX: usize> Deserialize<'de> for Bounded<T, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct List<T, const MAX: usize>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>, const MAX: usize> Visitor<'de> for List<T, MAX> {
            type Value = Bounded<T, MAX>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
                let mut items = Vec::new();
                while let Some(item) = list.next_element()? {
                    if items.len() == MAX {
                        return Err(de::Error::custom(format!("a list has more than the limit of {MAX} records")));
                    }
                    items.push(item);
                }
                Ok(Bounded(items))
            }
        }

        deserializer.deserialize_seq(List(PhantomData))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROAS: &str = r#""roas": [{"asn": "AS1", "prefix": "10.0.0.0/8", "maxLength": 9, "ta": "Zürich \"\\"}]"#;

    fn read(bytes: impl AsRef<[u8]>) -> Result<Records, String> {
        Records::read(bytes.as_ref()).map_err(|error| error.to_string())
    }

    #[test]
    fn every_unicode_encoding_and_a_legacy_code_page_read_the_same() {
        // The padding puts the records in a later chunk than the start.
        let text = format!("{{\r\n{}{ROAS}}}\r\n", " ".repeat(70_000));
        let expected = read(&text).unwrap();
        assert_eq!(expected.roas[0].vrp, Vrp { prefix: "10.0.0.0/8".parse().unwrap(), max_length: 9, asn: Asn(1) });
        for saved in [text.clone(), format!("\u{feff}{text}")] {
            let encodings: [Vec<u8>; 6] = [
                saved.bytes().collect(),
                saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                saved.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                saved.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
                text.chars().map(|latin1| latin1 as u8).collect(),
            ];
            for (index, bytes) in encodings.iter().enumerate() {
                assert_eq!(read(bytes).as_ref(), Ok(&expected), "encoding {index}");
            }
        }
    }

    #[test]
    fn every_layout_of_aspas_gives_the_same_providers() {
        for aspas in [
            r#""aspas": [{"customer_asid": 7, "providers": [8, 9]}]"#,
            r#""aspas": [{"customer": "AS7", "providers": ["AS8", "AS9"], "ta": "ripe"}]"#,
            r#""aspas": [{"customer_asid": 7, "provider_set": [{"asid": 8, "afi_limit": "ipv4"}, {"asid": 9}]}]"#,
            r#""provider_authorizations": [{"customer_asid": 7, "providers": [8, 9]}], "aspas": null"#,
            r#""provider_authorizations": {"ipv4": [{"customer_asid": 7, "providers": [8]}],
                                           "ipv6": [{"customer_asid": 7, "providers": [9]}]}"#,
        ] {
            let records = read(format!("{{{ROAS}, {aspas}}}")).unwrap();
            let pairs = records.aspas.iter().flat_map(|it| it.providers.iter().map(|to| (it.customer.0, to.0)));
            assert_eq!(pairs.collect::<Vec<_>>(), [(7, 8), (7, 9)], "{aspas}");
        }
    }

    #[test]
    fn a_maximum_length_is_read_in_any_spelling_or_refused() {
        let with = |key: &str| read(format!("{{{}}}", ROAS.replace("maxLength", key)));
        for key in ["max_length", "MaxLength", "max-len", "maxPrefixLength"] {
            assert_eq!(with(key).unwrap().roas[0].vrp.max_length, 9, "{key}");
        }
        assert!(with("maxLenght").unwrap_err().contains("write \"maxLength\""));
    }

    #[test]
    fn what_cannot_be_used_or_passes_a_limit_is_refused_by_name() {
        let beside_roas = |more: &str| format!("{{{ROAS}, {more}}}").into_bytes();
        let providers = vec!["1"; MAX_PROVIDERS + 1].join(",");
        for (bytes, cause) in [
            (Vec::new(), "the file is empty"),
            (b"ASN,IP Prefix,Max Length\n".to_vec(), "not a JSON object"),
            (vec![0x1f, 0x8b, 8, 0], "compressed"),
            (b"\xff\xfe{\0}".to_vec(), "starts as UTF-16"),
            (b"{\"slurmVersion\": 1}".to_vec(), "missing field `roas`"),
            (beside_roas("\"roas\": []"), "duplicate field `roas`"),
            (beside_roas("\"aspa_records\": []"), "ASPAs go under \"aspas\""),
            (beside_roas("\"aspas\": {\"7\": [8]}"), "a list of ASPAs"),
            (beside_roas(&format!("\"note\": \"{}\"", "x".repeat(70_000))), "longer than 65536 bytes"),
            (beside_roas(&format!("\"note\": {}", "[".repeat(100))), "nested more than 64 deep"),
            (beside_roas(&format!("\"aspas\": [{{\"customer\": 1, \"providers\": [{providers}]}}]")), "limit of 65535"),
        ] {
            let error = read(bytes).unwrap_err();
            assert!(error.contains(cause), "{cause}: {error}");
        }
    }
}
