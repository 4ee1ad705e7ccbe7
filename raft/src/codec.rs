//! Values as MessagePack with named fields.
//!
//! A format that describes itself reads back all that serde can write, and lets a command gain optional fields
//! while older entries are still in the log.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

pub(crate) fn encode(what: &'static str, value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    encode_into(what, value, &mut bytes)?;
    Ok(bytes)
}

pub(crate) fn encode_into(what: &'static str, value: &impl Serialize, bytes: &mut Vec<u8>) -> Result<()> {
    rmp_serde::encode::write_named(bytes, value)
        .map_err(|error| Error::Encode { what, reason: error.to_string() })
}

pub(crate) fn decode<T: DeserializeOwned>(what: &'static str, bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| Error::Decode { what, reason: error.to_string() })
}
