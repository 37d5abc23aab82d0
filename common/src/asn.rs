//! Autonomous system numbers, in every spelling that operators use.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, de};

/// A four-octet AS number. It reads `65000`, `AS65000` and `1.10` (RFC 5396), and prints the first form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Asn(pub u32);

impl Asn {
    /// AS_TRANS, which stands in for a four-octet AS number where only two octets fit (RFC 6793).
    pub const TRANS: Asn = Asn(23456);

    /// Whether this AS number is reserved for private use (RFC 6996).
    pub fn is_private(self) -> bool {
        matches!(self.0, 64512..=65534 | 4_200_000_000..=4_294_967_294)
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Asn {
    type Err = String;

    fn from_str(text: &str) -> Result<Asn, String> {
        let lower = text.trim().to_ascii_lowercase();
        let number = lower.strip_prefix("as").unwrap_or(&lower).trim_start();
        let value = match number.split_once('.') {
            Some((high, low)) => {
                high.parse::<u16>().ok().zip(low.parse::<u16>().ok()).map(|(h, l)| u32::from(h) << 16 | u32::from(l))
            }
            None => number.parse().ok(),
        };
        value.map(Asn).ok_or_else(|| format!("{text:?} is not an AS number: write 64500, \"AS64500\" or \"1.10\""))
    }
}

impl<'de> Deserialize<'de> for Asn {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Asn, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Asn;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an AS number, such as 64500, \"AS64500\" or \"1.10\"")
            }

            fn visit_i64<E: de::Error>(self, value: i64) -> Result<Asn, E> {
                self.visit_str(&value.to_string())
            }

            fn visit_u64<E: de::Error>(self, value: u64) -> Result<Asn, E> {
                u32::try_from(value).map(Asn).or_else(|_| self.visit_str(&value.to_string()))
            }

            // A float cannot tell 1.10 from 1.1, so the dotted form must be quoted.
            fn visit_f64<E: de::Error>(self, _: f64) -> Result<Asn, E> {
                Err(E::custom("an AS number with a dot needs quotes, as in \"1.10\""))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Asn, E> {
                text.parse().map_err(E::custom)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_reads_the_same() {
        for text in ["65546", "AS65546", "as65546", "1.10", "AS1.10"] {
            assert_eq!(text.parse(), Ok(Asn(65546)));
        }
        for text in ["", "AS", "4294967296", "1.65536", "-1"] {
            assert!(text.parse::<Asn>().is_err(), "{text}");
        }
    }
}
