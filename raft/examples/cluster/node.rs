//! One node of the service.
//!
//! ```text
//! GET, PUT, DELETE /keys/KEY   linearizable; a follower redirects to the leader
//! POST /raft/ID/...            openraft's messages
//! POST /admin/...              membership, and what the demonstration looks at
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use hyper::body::Bytes;
use hyper::header::LOCATION;
use hyper::{Method, Request, StatusCode};
use mendb::Db;
use mendb_raft::{LogStore, StateMachine, StateReader};
use openraft::error::ForwardToLeader;
use openraft::{Config, LogIdOptionExt, SnapshotPolicy};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use crate::Result;
use crate::http::{self, Client, Response, respond};
use crate::types::{Command, Port, Raft, TABLE, apply};

/// Far smaller than the rows, so that reads go to the device and meet its damage.
const CACHE_SIZE: u64 = 1 << 20;
const MAX_VALUE_LEN: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    pub is_leader: bool,
    pub term: u64,
    /// Counts of entries, from the log's very first.
    pub applied: u64,
    pub purged: u64,
    pub repairs: u64,
}

struct Node {
    id: u64,
    raft: Raft,
    state: StateReader,
    db: Db,
}

pub(crate) async fn run(id: u64, store: PathBuf, port: u16) -> Result<()> {
    // No node outlives the process that started it.
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0)
    });
    let config = Config {
        heartbeat_interval: 250,
        election_timeout_min: 1000,
        election_timeout_max: 1500,
        install_snapshot_timeout: 10_000,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(1000),
        ..Config::default()
    };
    let db = spawn_blocking(|| mendb::Options::new().cache_size(CACHE_SIZE).open(store)).await??;
    let log = LogStore::open(&db).await?;
    let machine = StateMachine::open(&log, &[TABLE], apply).await?;
    let state = machine.reader();
    let raft = Raft::new(id, Arc::new(config.validate()?), Client::new(), log, machine).await?;

    let listener = http::listen(port).await?;
    println!("{}", listener.local_addr()?.port());
    let mut metrics = raft.metrics();
    let node = Arc::new(Node { id, raft, state, db });
    tokio::select! {
        Err(error) = http::serve(listener, move |request| node.clone().handle(request)) => Err(error),
        stopped = metrics.wait_for(|metrics| metrics.running_state.is_err()) => Ok(stopped?.running_state.clone()?),
    }
}

fn answer(value: &impl Serialize) -> Result<Response> {
    Ok(respond(StatusCode::OK, rmp_serde::to_vec(value)?))
}

fn parse<'a, T: Deserialize<'a>>(request: &'a Request<Bytes>) -> Result<T> {
    Ok(rmp_serde::from_slice(request.body())?)
}

fn redirect(forward: &ForwardToLeader<u64, Port>, request: &Request<Bytes>) -> Result<Response> {
    let Some(leader) = forward.leader_node else {
        return Ok(respond(StatusCode::SERVICE_UNAVAILABLE, "there is no leader"));
    };
    let mut response = respond(StatusCode::TEMPORARY_REDIRECT, "");
    response.headers_mut().insert(LOCATION, http::url(leader, request.uri().path()).parse()?);
    Ok(response)
}

impl Node {
    async fn handle(self: Arc<Self>, request: Request<Bytes>) -> Result<Response> {
        let path = request.uri().path();
        if let Some(key) = path.strip_prefix("/keys/") {
            return self.handle_key(key.to_owned(), &request).await;
        }
        let raft = &self.raft;
        match path.strip_prefix(&format!("/raft/{}/", self.id)).unwrap_or(path) {
            _ if request.method() != Method::POST => Ok(respond(StatusCode::NOT_FOUND, "no such path")),
            "append" => answer(&raft.append_entries(parse(&request)?).await),
            "vote" => answer(&raft.vote(parse(&request)?).await),
            "snapshot" => answer(&raft.install_snapshot(parse(&request)?).await),
            "/admin/initialize" => answer(&raft.initialize(parse::<BTreeMap<u64, Port>>(&request)?).await?),
            "/admin/add-learner" => {
                let (id, port) = parse(&request)?;
                raft.add_learner(id, port, false).await?;
                answer(&())
            }
            "/admin/set-voters" => {
                raft.change_membership(parse::<BTreeSet<u64>>(&request)?, false).await?;
                answer(&())
            }
            "/admin/committed" => answer(&raft.get_read_log_id().await?.0.next_index()),
            "/admin/status" => answer(&self.status().await?),
            "/admin/read-own-copy" => answer(&self.read_own_copy(parse(&request)?).await?),
            "/admin/locate" => answer(&self.locate(parse(&request)?).await?),
            "/admin/scrub" => answer(&self.scrub().await?),
            _ => Ok(respond(StatusCode::NOT_FOUND, "no such path")),
        }
    }

    async fn handle_key(&self, key: String, request: &Request<Bytes>) -> Result<Response> {
        // A command that the store refuses would stop every node, so it must not reach the log.
        if key.len() > mendb::MAX_KEY_LEN || request.body().len() > MAX_VALUE_LEN {
            let limits = format!("a key has up to {} bytes, and a value {MAX_VALUE_LEN}", mendb::MAX_KEY_LEN);
            return Ok(respond(StatusCode::BAD_REQUEST, limits));
        }
        let command = match (request.method(), str::from_utf8(request.body())) {
            (&Method::GET, _) => return self.get(key, request).await,
            (&Method::PUT, Ok(value)) => Command::Put { key, value: value.to_owned() },
            (&Method::PUT, Err(_)) => return Ok(respond(StatusCode::BAD_REQUEST, "a value must be UTF-8")),
            (&Method::DELETE, _) => Command::Delete { key },
            _ => return Ok(respond(StatusCode::METHOD_NOT_ALLOWED, "use GET, PUT or DELETE")),
        };
        if let Err(error) = self.raft.client_write(command).await {
            return redirect(error.forward_to_leader().ok_or(error.to_string())?, request);
        }
        Ok(respond(StatusCode::OK, ""))
    }

    async fn get(&self, key: String, request: &Request<Bytes>) -> Result<Response> {
        if let Err(error) = self.raft.ensure_linearizable().await {
            return redirect(error.forward_to_leader().ok_or(error.to_string())?, request);
        }
        Ok(match self.state.read(move |snapshot, tables| snapshot.get(&tables[TABLE], key)).await? {
            Some(value) => respond(StatusCode::OK, value),
            None => respond(StatusCode::NOT_FOUND, "no such key"),
        })
    }

    async fn status(&self) -> Result<Status> {
        let db = self.db.clone();
        let health = spawn_blocking(move || db.health()).await?;
        let metrics = self.raft.metrics().borrow().clone();
        Ok(Status {
            is_leader: metrics.state.is_leader(),
            term: metrics.current_term,
            applied: metrics.last_applied.next_index(),
            purged: metrics.purged.next_index(),
            repairs: health.repairs.total,
        })
    }

    async fn read_own_copy(&self, keys: Vec<String>) -> Result<Vec<Option<String>>> {
        let values = self.state.read(|snapshot, tables| snapshot.get_many(&tables[TABLE], keys)).await?;
        values.into_iter().map(|value| Ok(value.map(String::from_utf8).transpose()?)).collect()
    }

    /// Where in the file the key's row lies.
    async fn locate(&self, key: String) -> Result<u64> {
        let db = self.db.clone();
        let offset = self.state.read(move |_, tables| {
            db.checkpoint()?;
            Ok(db.inspect_key(&tables[TABLE], key)?.leaf.offset)
        });
        Ok(offset.await?)
    }

    /// Gives the number of key ranges that are lost.
    async fn scrub(&self) -> Result<usize> {
        let db = self.db.clone();
        Ok(spawn_blocking(move || db.scrub()).await??.lost.len())
    }
}
