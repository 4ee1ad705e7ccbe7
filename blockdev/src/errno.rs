//! What each errno of a read or a write means. The block layer and the engine both decide by this one table.
//!
//! It covers `blk_errors` in the kernel's `block/blk-core.c`, and what file systems add to that.

/// What I/O gives in a forked child. No read or write of the kernel's gives it.
pub(crate) const FORKED: i32 = libc::ECHILD;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// These blocks have failed. They are mended from elsewhere, and retired.
    Media,
    /// The whole device does not answer. That says nothing of its blocks, so none is retired or given up. The I/O
    /// is tried again, and a pair reads from its other device.
    Unreachable,
    /// The I/O was not carried out this time, and is tried again.
    Transient,
    NoSpace,
    ReadOnly,
    Forked,
    /// The request was refused, and would be again. The caller gets the error.
    Refused,
}

pub(crate) fn classify(errno: i32) -> Class {
    match errno {
        // The block layer's "I/O", "critical medium", "protection" and "critical target".
        libc::EIO | libc::ENODATA | libc::EILSEQ | libc::EREMOTEIO => Class::Media,
        // A drive that struggles with a sector runs out of time.
        libc::ETIMEDOUT | libc::ETIME => Class::Media,
        // ext4 and XFS: a bad checksum, or a corrupt record of where the blocks lie.
        libc::EBADMSG | libc::EUCLEAN => Class::Media,

        // "Recoverable transport", "reservation conflict", "device offline", and a device that was removed.
        libc::ENOLINK | libc::EBADE | libc::ENODEV | libc::ENXIO => Class::Unreachable,
        // FUSE without its server, and network file systems.
        libc::ENOTCONN
        | libc::ECONNABORTED
        | libc::ECONNRESET
        | libc::ESHUTDOWN
        | libc::ESTALE
        | libc::EHOSTDOWN
        | libc::EHOSTUNREACH
        | libc::ENETDOWN
        | libc::ENETUNREACH => Class::Unreachable,

        // "Kernel resource", "device resource", "nonblocking retry" and "dm internal retry".
        libc::ENOMEM | libc::EBUSY | libc::EAGAIN | libc::EREMCHG => Class::Transient,
        libc::EINTR | libc::ECANCELED => Class::Transient,

        libc::ENOSPC | libc::EDQUOT | libc::EFBIG => Class::NoSpace,
        // A write to a descriptor that is open for reading.
        libc::EBADF => Class::ReadOnly,
        FORKED => Class::Forked,
        // Among them EOPNOTSUPP, EINVAL, and a zoned drive's ETOOMANYREFS and EOVERFLOW.
        _ => Class::Refused,
    }
}

/// Whether the error blames the medium. Only such errors retire a block.
pub(crate) fn is_media_error(errno: i32) -> bool {
    classify(errno) == Class::Media
}

/// Whether I/O that ended so is tried again at once. A media error gets its second try higher up, where it is counted.
pub(crate) fn is_retried(errno: i32) -> bool {
    matches!(classify(errno), Class::Unreachable | Class::Transient)
}
