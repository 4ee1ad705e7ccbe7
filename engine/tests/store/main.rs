//! The engine through its public API, on files and on the simulator.

mod api;
mod backup;
mod compact;
mod concurrency;
mod costs;
mod creation;
mod damage;
mod decoders;
#[path = "../fixtures/mod.rs"]
mod fixtures;
mod frozen;
mod full;
mod growth;
mod harm;
mod history;
mod index_loss;
mod kernel;
mod limits;
mod linux;
mod log_faults;
mod long_jobs;
mod loss;
mod model;
mod pair;
mod placement;
mod repair;
mod restart;
mod rig;
mod salvage;
mod space;
mod stripes;
mod transactions;
mod upgrade;
mod walks;
