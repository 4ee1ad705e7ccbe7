//! The bytes of values on the socket: their fields in order, each as [`codec`](crate::codec) writes it.
//!
//! Changing any of these lists changes the protocol, so its [`VERSION`](super::protocol::VERSION) must rise with it.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::ops::Bound;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::codec::{Decoder, Encode};
use crate::{
    ArchiveHealth, BackupReport, Cause, CheckReport, CompactReport, Compression, Error, Health, IoMode,
    IoStats, LogHealth, LostRange, OldestSnapshot, PairHealth, Problem, ProblemKind, Progress, Redundancy,
    RepairEvent, Repairs, ScrubReport, Source, Stalls, Structure, Task,
};

pub(super) trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    /// `None` for input that is cut short or out of range.
    fn take(input: &mut Decoder<'_>) -> Option<Self>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Self::take(&mut Decoder(bytes))
    }
}

/// The compiler sees to it that no field is left out.
macro_rules! wire_struct {
    ($name:ident { $($field:ident),* $(,)? }) => {
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut $crate::codec::Decoder<'_>) -> Option<$name> {
                Some($name { $($field: Wire::take(input)?),* })
            }
        }
    };
}
pub(super) use wire_struct;

/// Each variant with its code. Any that is not listed is sent as what `else` makes of it.
macro_rules! wire_enum {
    ($name:ident { $($code:literal $variant:ident { $($field:ident),* },)* } $(else $stand_in:expr)?) => {
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $($name::$variant { $($field),* } => {
                        out.push($code);
                        $($field.put(out);)*
                    })*
                    $(other => $stand_in(other).put(out),)?
                }
            }

            fn take(input: &mut $crate::codec::Decoder<'_>) -> Option<$name> {
                match input.int::<u8>()? {
                    $($code => Some($name::$variant { $($field: Wire::take(input)?),* }),)*
                    _ => None,
                }
            }
        }
    };
}
pub(super) use wire_enum;

/// Sends a `$name` as the `$sent` that `$to` makes of it. `$from` makes it again.
macro_rules! wire_as {
    ($name:ty, $sent:ty, $to:expr, $from:expr) => {
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                let to: fn(&$name) -> $sent = $to;
                to(self).put(out);
            }

            fn take(input: &mut Decoder<'_>) -> Option<$name> {
                let from: fn($sent) -> Option<$name> = $from;
                from(Wire::take(input)?)
            }
        }
    };
}

impl Wire for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        out.int(*self);
    }

    fn take(input: &mut Decoder<'_>) -> Option<u64> {
        input.int()
    }
}

impl Wire for Vec<u8> {
    fn put(&self, out: &mut Vec<u8>) {
        out.bytes(self);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Vec<u8>> {
        input.bytes().map(Vec::from)
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        out.int(self.len() as u64);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut Decoder<'_>) -> Option<Vec<T>> {
        input.list(T::take)
    }
}

impl Wire for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut Decoder<'_>) -> Option<()> {
        Some(())
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut Decoder<'_>) -> Option<(A, B)> {
        Some((A::take(input)?, B::take(input)?))
    }
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_ok().put(out);
        match self {
            Ok(value) => value.put(out),
            Err(error) => error.put(out),
        }
    }

    fn take(input: &mut Decoder<'_>) -> Option<Result<T, E>> {
        if bool::take(input)? { T::take(input).map(Ok) } else { E::take(input).map(Err) }
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        Result::<T, ()>::take(input).map(Result::ok)
    }
}

wire_as!(u32, u64, |number| (*number).into(), |number| number.try_into().ok());
wire_as!(usize, u64, |number| *number as u64, |number| number.try_into().ok());
wire_as!(bool, u64, |flag| (*flag).into(), |flag| Some(flag != 0));
wire_as!(f64, u64, |number| number.to_bits(), |bits| Some(f64::from_bits(bits)));
wire_as!(Duration, u64, |time| time.as_nanos() as u64, |nanos| Some(Duration::from_nanos(nanos)));
wire_as!(SystemTime, Duration, |time| time.duration_since(UNIX_EPOCH).unwrap_or_default(), |since| {
    UNIX_EPOCH.checked_add(since)
});
wire_as!(String, Vec<u8>, |text| text.as_bytes().into(), |bytes| String::from_utf8(bytes).ok());
wire_as!(&'static str, String, |text| (*text).into(), |text| Some(intern(text)));
wire_as!(PathBuf, Vec<u8>, |path| path.as_os_str().as_bytes().into(), |bytes| Some(
    OsString::from_vec(bytes).into()
));
wire_as!(
    Bound<Vec<u8>>,
    Option<(Vec<u8>, bool)>,
    |bound| match bound {
        Bound::Included(key) => Some((key.clone(), true)),
        Bound::Excluded(key) => Some((key.clone(), false)),
        Bound::Unbounded => None,
    },
    |bound| match bound {
        Some((key, true)) => Some(Bound::Included(key)),
        Some((key, false)) => Some(Bound::Excluded(key)),
        None => Some(Bound::Unbounded),
    }
);
wire_as!(
    Arc<io::Error>,
    Result<u32, String>,
    |error| error.raw_os_error().map(i32::cast_unsigned).ok_or_else(|| error.to_string()),
    |errno| match errno {
        Ok(errno) => Some(io::Error::from_raw_os_error(errno.cast_signed()).into()),
        Err(message) => Some(io::Error::other(message).into()),
    }
);
wire_as!(Stalls, Vec<(Duration, u64)>, |stalls| stalls.buckets().collect(), |buckets| {
    let mut stalls = Stalls::new();
    buckets.into_iter().for_each(|(stall, count)| stalls.record_many(stall, count));
    Some(stalls)
});

/// Reports and errors have fixed phrases. Only a client reads them, and it keeps each one once.
fn intern(text: String) -> &'static str {
    static PHRASES: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut phrases = PHRASES.lock().unwrap_or_else(PoisonError::into_inner);
    let phrase = phrases.get(&*text).copied().unwrap_or_else(|| text.leak());
    phrases.insert(phrase);
    phrase
}

macro_rules! wire_by_name {
    ($($name:ident)*) => {$(
        wire_as!($name, String, |value| value.name().into(), |name| {
            $name::ALL.iter().copied().find(|value| value.name() == name)
        });
    )*};
}
wire_by_name!(Cause Compression ProblemKind Redundancy Source Structure Task);

wire_struct!(Health {
    repairs,
    retired_blocks,
    spare_blocks,
    out_of_spares,
    lost,
    writes_stopped,
    oldest_snapshot,
    last_scrub,
    pair,
    archive,
    last_backup,
    size,
    allocated,
    format_version,
    redundancy,
    compression,
    placement_warning,
    grows,
    page_size,
    live_bytes,
    stored_bytes,
    free_bytes,
    log,
    io,
    io_stats,
});
wire_struct!(Repairs { total, by_cause, by_source, recent, stalls });
wire_struct!(RepairEvent { structure, page, offset, on_second, cause, source, chain_length, stall, time });
wire_struct!(LostRange { table, from, to });
wire_struct!(OldestSnapshot { age, log_bytes });
wire_struct!(PairHealth { first, second, missing, rebuilt });
wire_struct!(ArchiveHealth { dir, lsn, error });
wire_struct!(LogHealth { used_bytes, size, target, limit, end_lsn, checkpoint_lsn });
wire_struct!(IoMode { backend, direct, sector_size, is_device, fallback });
wire_struct!(IoStats { bytes_read, bytes_written, flushes });
wire_struct!(Progress { task, done, total });
wire_struct!(CheckReport { pages, problems, problem_count, lost });
wire_struct!(Problem { structure, page, offset, on_second, kind, cause });
wire_struct!(ScrubReport { pages, repaired, freed_pages, lost });
wire_struct!(BackupReport { pages, bytes, lsn, time, lost });
wire_struct!(CompactReport { moves, size_before, size_after });

// The errors that an open store gives to the requests. Their variants decide a command's exit code and its advice.
wire_enum!(Error {
    0 Alone { missing },
    1 File { op, path, source },
    2 InvalidOption { name, value, reason },
    3 KeyTooLong { len, max },
    4 NoSuchTable { table },
    5 SnapshotExpired {},
    6 ReadOnly {},
    7 Full {},
    8 LogFull {},
    9 NoSpares { offset },
    10 FlushFailed {},
    11 Lost { table, from, to, page, expected_lsn, found_lsn },
    12 LogDamaged { lsn },
    13 LabelsDamaged {},
    14 Io { op, source },
    15 Cancelled {},
    16 Panicked { message },
} else |error: &Error| Error::io("serve the command", io::Error::other(error.to_string())));
