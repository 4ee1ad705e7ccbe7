//! The storage on simulated devices: openraft's own suite, power cuts, damage, and a cluster in one process.

#![allow(clippy::result_large_err, reason = "openraft's traits fix the type of the error")]

mod cluster;
mod frozen;
mod log;
mod loss;
mod network;
mod rig;
mod snapshot;
mod state;
mod suite;
