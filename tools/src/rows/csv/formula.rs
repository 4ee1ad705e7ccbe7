//! Keeps cells from being run as formulas, in a way that can be undone.
//!
//! A spreadsheet takes a cell that starts with an apostrophe as text. A cell that already has apostrophes
//! before a formula's first character gets one more, so taking one off always gives the original.

/// Whether `cell` gets an apostrophe before it.
pub(super) fn needs_protection(cell: &[u8]) -> bool {
    cell.iter().find(|&&byte| byte != b'\'').is_some_and(|first| b"=+-@\t\r\n".contains(first))
}

/// Whether `cell` deserves a warning where it is written unprotected. A signed number is harmless.
pub(super) fn would_run(cell: &[u8]) -> bool {
    match cell {
        [b'=' | b'@', ..] => true,
        [b'+' | b'-', rest @ ..] => {
            !rest.iter().all(|byte| byte.is_ascii_digit() || b".,eE+- ".contains(byte))
        }
        _ => false,
    }
}

/// The cell as it was before it was protected.
pub(super) fn unprotect(cell: &[u8]) -> &[u8] {
    cell.strip_prefix(b"'").filter(|rest| needs_protection(rest)).unwrap_or(cell)
}
