//! The engine's reports as JSON. Scripts depend on these names.

use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine as _;
use mendb::{LostRange, RepairEvent};
use serde_json::{Value, json};

/// Sets `name` to the bytes as text, or `name_base64` where they are not UTF-8.
pub(crate) fn set_bytes(object: &mut Value, name: &str, bytes: Option<&[u8]>) {
    let Some(bytes) = bytes else {
        object[name] = Value::Null;
        return;
    };
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}_base64")] = base64::prelude::BASE64_STANDARD.encode(bytes).into(),
    }
}

pub(crate) fn seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

pub(crate) fn lost(ranges: &[LostRange]) -> Value {
    let one = |range: &LostRange| {
        let mut object = json!({ "table": range.table });
        set_bytes(&mut object, "from", Some(&range.from));
        set_bytes(&mut object, "to", range.to.as_deref());
        object
    };
    ranges.iter().map(one).collect()
}

pub(crate) fn repair(event: &RepairEvent) -> Value {
    json!({
        "time": seconds(event.time),
        "structure": event.structure.name(),
        "page": event.page,
        "offset": event.offset,
        "on_second": event.on_second,
        "cause": event.cause.name(),
        "source": event.source.name(),
        "chain_length": event.chain_length,
        "stall_ns": event.stall.as_nanos() as u64,
    })
}
