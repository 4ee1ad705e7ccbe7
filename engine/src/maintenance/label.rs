//! The engine's hold on the label: what it says now, and replacing that.
//!
//! Invariants:
//! - What is held here is what the device has, but for notes that may wait.
//! - After a failed write either label may be the current one, so all writes stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::root::Root;
use crate::Result;
use crate::event::{Cause, Source, Structure};
use crate::lock::{Mutex, MutexGuard, rank};
use crate::recovery::{Repair, Repairs};

pub(crate) struct Label {
    repairs: Arc<Repairs>,
    root: Mutex<rank::Label, Root>,
    /// `root` has a note that the device lacks.
    is_unsaved: AtomicBool,
}

/// While this is held the label does not change, so the log's segments stay as they are.
pub(crate) struct HeldLabel<'a> {
    label: &'a Label,
    root: MutexGuard<'a, rank::Label, Root>,
}

impl Label {
    pub(super) fn new(repairs: Arc<Repairs>, root: Root) -> Label {
        Label { repairs, root: root.into(), is_unsaved: false.into() }
    }

    pub(crate) fn hold(&self) -> HeldLabel<'_> {
        HeldLabel { label: self, root: self.root.lock() }
    }

    pub(super) fn try_hold(&self) -> Option<HeldLabel<'_>> {
        Some(HeldLabel { label: self, root: self.root.try_lock()? })
    }

    /// Changes the label durably.
    pub(crate) fn update(&self, change: impl FnOnce(&mut Root)) -> Result<()> {
        self.hold().update(change)
    }

    /// Changes something that can wait for the next write of the label.
    pub(super) fn note(&self, change: impl FnOnce(&mut Root)) {
        change(&mut self.root.lock());
        self.is_unsaved.store(true, Relaxed);
    }

    pub(super) fn is_unsaved(&self) -> bool {
        self.is_unsaved.load(Relaxed)
    }

    /// Reads every copy, and writes the label again if one is bad.
    pub(super) fn scrub(&self) -> Result<()> {
        let mut held = self.hold();
        self.repairs.volume.verify_labels();
        if self.repairs.volume.damaged_labels().is_empty() { Ok(()) } else { held.update(|_| {}) }
    }
}

impl HeldLabel<'_> {
    pub(super) fn update(&mut self, change: impl FnOnce(&mut Root)) -> Result<()> {
        let Repairs { volume, log, .. } = &*self.label.repairs;
        log.writable()?;
        let mut root = self.root.clone();
        change(&mut root);
        root.log.catch_up(log);
        let damaged = volume.damaged_labels();
        let written = volume.set_root_with_version(&root.encode(), root.format() as u32);
        log.guard(written).inspect_err(|error| log.halt(error))?;
        log.install(root.log.segments.clone());
        *self.root = root;
        self.label.is_unsaved.store(false, Relaxed);
        let still_damaged = volume.damaged_labels();
        for offset in damaged.into_iter().filter(|offset| !still_damaged.contains(offset)) {
            self.label.repairs.report(&Repair::at_offset(
                Structure::Label,
                None,
                offset,
                Cause::Checksum,
                Source::Mirror,
            ));
        }
        Ok(())
    }
}

impl std::ops::Deref for HeldLabel<'_> {
    type Target = Root;

    fn deref(&self) -> &Root {
        &self.root
    }
}
