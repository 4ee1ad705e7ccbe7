//! The engine through its public API, on files and on the simulator.

mod api;
mod concurrency;
mod damage;
mod decoders;
mod history;
mod kernel;
mod limits;
mod log_faults;
mod loss;
mod model;
mod repair;
mod restart;
mod rig;
mod space;
mod transactions;
