//! The nodes, as child processes.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::Result;
use crate::types::Port;

/// The most damage in one place that mendb promises to mend.
pub(crate) const WINDOW: u64 = 16 << 20;

/// Dropping it kills the node, which gets no chance to close its store.
pub(crate) struct Process {
    pub id: u64,
    pub port: Port,
    pub store: PathBuf,
    child: Child,
}

impl Process {
    /// Returns once the node listens. Port 0 takes any that is free.
    pub(crate) fn start(id: u64, folder: &Path, port: Port) -> Result<Process> {
        let store = folder.join(format!("node-{id}.mendb"));
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("node").arg(id.to_string()).arg(&store).arg(port.0.to_string());
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut output = BufReader::new(child.stdout.take().expect("it is piped"));
        let mut process = Process { id, port, store, child };
        let mut line = String::new();
        output.read_line(&mut line)?;
        process.port = Port(line.trim().parse().map_err(|_| format!("node {id} did not start"))?);
        Ok(process)
    }

    /// Writes random bytes over the window around `offset` of the node's store, behind its back.
    pub(crate) fn spoil_window(&self, offset: u64) -> Result<()> {
        let file = File::options().write(true).open(&self.store)?;
        let start = offset.saturating_sub(WINDOW / 2).min(file.metadata()?.len() - WINDOW);
        let mut garbage = vec![0; WINDOW as usize];
        fastrand::fill(&mut garbage);
        file.write_all_at(&garbage, start)?;
        Ok(file.sync_data()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
