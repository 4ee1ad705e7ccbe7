//! Moments in time, as RFC 3339 spells them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, SecondsFormat};

/// Reads a time such as `2026-12-19T10:00:00Z`, or seconds since 1970 as our JSON has them.
pub(crate) fn parse_timestamp(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Ok(time.into());
    }
    if DateTime::parse_from_rfc3339(&format!("{text}Z")).is_ok() {
        return Err("the time has no zone; add Z for UTC, or an offset such as +01:00".into());
    }
    // Ten digits, so that a date such as 20261219 is not taken for a day in 1970.
    match text.parse::<f64>() {
        Ok(seconds @ 1e9..1e10) => Ok(UNIX_EPOCH + Duration::from_micros((seconds * 1e6).round() as u64)),
        _ => Err("expected a time such as 2026-12-19T10:00:00Z, or seconds since 1970".into()),
    }
}

/// In UTC, and as exact as the log has it, so that it can be given to `--until-time`.
pub(crate) fn timestamp(time: SystemTime) -> String {
    let micros = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
    match micros.try_into().ok().and_then(DateTime::from_timestamp_micros) {
        Some(time) => time.to_rfc3339_opts(SecondsFormat::Micros, true),
        None => "a time out of range".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_in_any_zone_and_as_it_is_printed() {
        let time = UNIX_EPOCH + Duration::from_micros(1_797_674_400_250_001);
        assert_eq!(timestamp(time), "2026-12-19T10:00:00.250001Z");
        for text in ["2026-12-19T10:00:00.250001Z", "2026-12-19 11:00:00.250001+01:00", "1797674400.250001"] {
            assert_eq!(parse_timestamp(text), Ok(time), "{text}");
        }
    }

    #[test]
    fn a_time_that_could_mean_two_things_is_refused() {
        assert!(parse_timestamp("2026-12-19T10:00:00").unwrap_err().contains("no zone"));
        for text in
            ["", "yesterday", "2026-12-19", "20261219", "20261219100000", "2026-02-30T00:00:00Z", "NaN"]
        {
            assert!(parse_timestamp(text).is_err(), "{text}");
        }
    }
}
