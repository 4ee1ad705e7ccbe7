//! A replicated key-value service of three processes, which is damaged, killed and wiped under a stream of writes.
//!
//! ```sh
//! cargo run --release -p mendb-raft --example cluster
//! ```
//!
//! `types`, `network` and `node` are the service. `demo` and `processes` put it through its paces.

#![allow(clippy::result_large_err, reason = "openraft's traits fix the type of the error")]

mod demo;
mod http;
mod load;
mod network;
mod node;
mod processes;
mod types;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

/// Runs three nodes on 127.0.0.1, with their stores in a temporary folder. They have no authentication.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Subcommand)]
enum Role {
    /// One node. It prints its port, and runs until its standard input ends.
    #[command(hide = true)]
    Node { id: u64, store: PathBuf, port: u16 },
}

#[tokio::main]
async fn main() -> ExitCode {
    let result = match Arguments::parse().role {
        Some(Role::Node { id, store, port }) => node::run(id, store, port).await,
        None => demo::run().await,
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
