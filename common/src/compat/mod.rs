//! Released types that the product has outgrown, at the paths where they were released.
//!
//! A struct whose fields are all public cannot gain a field, nor an enum a variant, without breaking its users. The
//! product moves to a type that can grow, and the released one stays here with a conversion. Nothing in the product
//! uses this module, and nothing is added to its types.

pub mod config;
pub mod host;
