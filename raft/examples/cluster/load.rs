//! The stream of writes, and the record of those that were acknowledged.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::Method;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::http::Client;
use crate::types::Port;

const WRITERS: u64 = 8;
const MAX_WRITES_EACH: u64 = 20_000;
const VALUE_LEN: usize = 1000;

pub(crate) fn key(number: u64) -> String {
    format!("key-{number:08}")
}

pub(crate) fn value(number: u64) -> String {
    let mut random = fastrand::Rng::with_seed(number);
    (0..VALUE_LEN).map(|_| random.alphanumeric()).collect()
}

#[derive(Default)]
struct Shared {
    ports: Vec<Port>,
    acknowledged: Vec<u64>,
    slowest: Duration,
}

/// Dropping it stops the writers.
pub(crate) struct Load {
    shared: Arc<Mutex<Shared>>,
    writers: JoinSet<()>,
}

impl Load {
    pub(crate) fn start(ports: Vec<Port>) -> Load {
        let shared = Arc::new(Mutex::new(Shared { ports, ..Shared::default() }));
        let mut writers = JoinSet::new();
        for writer in 0..WRITERS {
            writers.spawn(write(writer, shared.clone()));
        }
        Load { shared, writers }
    }

    pub(crate) fn set_ports(&self, ports: Vec<Port>) {
        self.shared.lock().ports = ports;
    }

    pub(crate) fn count(&self) -> usize {
        self.shared.lock().acknowledged.len()
    }

    pub(crate) fn acknowledged(&self) -> Vec<u64> {
        self.shared.lock().acknowledged.clone()
    }

    /// The longest that a write has taken since the last call, with all its tries.
    pub(crate) fn take_slowest(&self) -> Duration {
        std::mem::take(&mut self.shared.lock().slowest)
    }

    pub(crate) async fn stop(&mut self) {
        self.writers.shutdown().await;
    }
}

/// Tries the nodes in turn until one, the leader, takes the write. A put that is made twice does no harm.
async fn write(writer: u64, shared: Arc<Mutex<Shared>>) {
    let client = Client::new();
    let mut choice = 0;
    for number in (0..MAX_WRITES_EACH).map(|round| round * WRITERS + writer) {
        let path = format!("/keys/{}", key(number));
        let began = Instant::now();
        loop {
            let ports = shared.lock().ports.clone();
            let put = client.send(Method::PUT, ports[choice % ports.len()], &path, value(number).into());
            if let Ok(Ok(_)) = timeout(Duration::from_secs(5), put).await {
                break;
            }
            choice += 1;
            sleep(Duration::from_millis(20)).await;
        }
        let mut shared = shared.lock();
        shared.acknowledged.push(number);
        shared.slowest = shared.slowest.max(began.elapsed());
    }
}
