//! The requests and replies of the two control sockets.
//!
//! The released types cannot grow. A new request is therefore a variant of a socket's `ExtraRequest`, and a reply
//! with new fields is a struct that flattens the released one.

pub mod controlplane;
pub mod dataplane;
pub mod filters;
pub mod flows;
pub mod flowspec;
pub mod protection;
pub mod reload;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

/// Whatever a socket may be asked: its `Request` or its `ExtraRequest`. The wire does not tell them apart.
#[derive(Clone, Debug, PartialEq)]
pub enum AnyRequest<Basic, Extra> {
    Basic(Basic),
    Extra(Extra),
}

impl<'de, Basic: DeserializeOwned, Extra: DeserializeOwned> Deserialize<'de> for AnyRequest<Basic, Extra> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let request = serde_json::Value::deserialize(deserializer)?;
        let (basic, extra) = match (Basic::deserialize(&request), Extra::deserialize(&request)) {
            (Ok(basic), _) => return Ok(AnyRequest::Basic(basic)),
            (_, Ok(extra)) => return Ok(AnyRequest::Extra(extra)),
            (Err(basic), Err(extra)) => (basic.to_string(), extra.to_string()),
        };
        // The complaint that helps is that of the enum which has the command.
        let lacks_command = |error: &str| {
            request["command"].as_str().is_some_and(|name| error.starts_with(&format!("unknown variant `{name}`")))
        };
        Err(D::Error::custom(match (lacks_command(&basic), lacks_command(&extra)) {
            (false, _) => basic,
            (true, false) => extra,
            (true, true) => format!("{basic}, or {}", extra.rsplit("expected ").next().unwrap_or_default()),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::dataplane::{ExtraRequest, Request};
    use super::*;

    #[test]
    fn a_request_of_either_enum_is_read_and_a_faulty_one_gets_its_own_complaint() {
        let read = |text| serde_json::from_str::<AnyRequest<Request, ExtraRequest>>(text).map_err(|it| it.to_string());
        assert_eq!(read(r#"{"command":"arp"}"#), Ok(AnyRequest::Basic(Request::Arp)));
        assert_eq!(read(r#"{"command":"problems"}"#), Ok(AnyRequest::Extra(ExtraRequest::Problems)));
        assert!(read(r#"{"command":"lookup"}"#).unwrap_err().contains("missing field `address`"));
        let unknown = read(r#"{"command":"dance"}"#).unwrap_err();
        assert!(unknown.contains("`lookup`") && unknown.contains("`problems`"), "{unknown}");
    }
}
