//! Drawing the device, for `inspect --map`.

use std::ops::Range;

use mendb::inspect::{Contents, DeviceMap, StripeInfo};
use serde_json::{Value, json};

use crate::console;
use crate::failure::Result;
use crate::text::units::{count, size};

/// Each of a stripe's offsets starts so many bytes.
pub(super) const EXTENT: u64 = 1 << 20;
const COLUMNS: u64 = 64;
const MAX_ROWS: u64 = 16;
/// Of stripes, and of retired ranges. The JSON has them all.
const MAX_LISTED: usize = 20;

fn symbol(contents: Contents) -> char {
    match contents {
        Contents::Label => '@',
        Contents::Index => 'i',
        Contents::Log => '=',
        Contents::Pages => '#',
        Contents::Parity => '+',
        Contents::Backups => 'b',
        Contents::Staging => '>',
        Contents::Spares => 's',
        _ => '.',
    }
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> u64 {
    a.end.min(b.end).saturating_sub(a.start.max(b.start))
}

fn len(bytes: &Range<u64>) -> u64 {
    bytes.end - bytes.start
}

pub(super) fn show(map: &DeviceMap, as_json: bool) -> Result {
    if as_json {
        return console::print_json(&to_json(map));
    }
    console::print([picture(map), legend(map), stripe_table(&map.stripes)].concat().join("\n"))
}

fn to_json(map: &DeviceMap) -> Value {
    let extent = |(bytes, contents): &(Range<u64>, Contents)| json!({ "offset": bytes.start, "len": len(bytes), "contents": contents.name() });
    let retired = |bytes: &Range<u64>| json!({ "offset": bytes.start, "len": len(bytes) });
    let stripe = |stripe: &StripeInfo| {
        json!({
            "stripe": stripe.stripe,
            "data_offsets": stripe.data_offsets,
            "parity_offsets": stripe.parity_offsets,
            "written_bytes": stripe.written_bytes,
            "live_bytes": stripe.live_bytes,
            "capacity": stripe.capacity,
        })
    };
    json!({
        "extents": Value::from_iter(map.extents.iter().map(extent)),
        "retired": Value::from_iter(map.retired.iter().map(retired)),
        "stripes": Value::from_iter(map.stripes.iter().map(stripe)),
    })
}

fn picture(map: &DeviceMap) -> Vec<String> {
    let end = map.extents.last().map_or(0, |(bytes, _)| bytes.end);
    let cell = end.div_ceil(COLUMNS * MAX_ROWS).next_power_of_two().max(1 << 20);
    // A cell shows a retired block, else the most of whatever is in use.
    let draw = |start: u64| {
        let bytes = start..start + cell;
        let used = map
            .extents
            .iter()
            .filter(|(extent, contents)| *contents != Contents::Free && overlap(extent, &bytes) > 0);
        let most = used
            .max_by_key(|(extent, _)| overlap(extent, &bytes))
            .map_or('.', |(_, contents)| symbol(*contents));
        if map.retired.iter().any(|retired| overlap(retired, &bytes) > 0) { 'X' } else { most }
    };
    let row = |start: u64| {
        let cells = (start..end.min(start + COLUMNS * cell)).step_by(cell as usize).map(draw);
        format!("{:>10}  {}", size(start), String::from_iter(cells))
    };
    let mut lines: Vec<String> = (0..end).step_by((COLUMNS * cell) as usize).map(row).collect();
    lines.push(format!("\neach character is {}", size(cell)));
    lines
}

fn legend(map: &DeviceMap) -> Vec<String> {
    let mut lines = Vec::new();
    for contents in Contents::ALL {
        let extents = map.extents.iter().filter(|(_, theirs)| theirs == contents);
        let bytes: u64 = extents.map(|(bytes, _)| len(bytes)).sum();
        if bytes > 0 {
            lines.push(format!("  {} {contents:<8} {}", symbol(*contents), size(bytes)));
        }
    }
    lines.push(format!("  X {:<8} {}", "retired", size(map.retired.iter().map(len).sum())));
    for bytes in map.retired.iter().take(MAX_LISTED) {
        lines.push(format!("      {} at byte {}", size(len(bytes)), bytes.start));
    }
    lines
}

fn stripe_table(stripes: &[StripeInfo]) -> Vec<String> {
    let mut lines = vec![format!("\n{}", count(stripes.len() as u64, "stripe"))];
    let line = |[number, width, live, capacity, place]: [&str; 5]| {
        format!("{number:>8}  {width:>13}  {live:>10}  {capacity:>10}  {place}")
    };
    if !stripes.is_empty() {
        lines.push(line(["stripe", "data + parity", "live", "capacity", "spread over"]));
    }
    for stripe in stripes.iter().take(MAX_LISTED) {
        let offsets = stripe.data_offsets.iter().chain(&stripe.parity_offsets).copied();
        let first = offsets.clone().min().unwrap_or(0);
        let last = offsets.max().unwrap_or(0);
        lines.push(line([
            &stripe.stripe.to_string(),
            &format!("{} + {}", stripe.data_offsets.len(), stripe.parity_offsets.len()),
            &size(stripe.live_bytes),
            &size(stripe.capacity),
            &format!("{} to {}", size(first), size(last + EXTENT)),
        ]));
    }
    if stripes.len() > MAX_LISTED {
        lines.push(format!("  and {} more; --json lists them all", stripes.len() - MAX_LISTED));
    }
    lines
}
