//! The engine through its public API, on files and on the simulator.

mod api;
mod backup;
mod compact;
mod concurrency;
mod costs;
mod creation;
mod damage;
mod decoders;
mod frozen;
mod history;
mod kernel;
mod limits;
mod linux;
mod log_faults;
mod loss;
mod model;
mod pair;
mod repair;
mod restart;
mod rig;
mod salvage;
mod space;
mod transactions;
