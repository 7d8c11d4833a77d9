//! Hands a ruleset to `nft`, which applies all of it or none.

use std::io::{self, ErrorKind};
use std::process::{Output, Stdio};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::Error;

const PATIENCE: Duration = Duration::from_secs(30);

pub async fn apply(ruleset: &str) -> Result<(), Error> {
    let output = tokio::time::timeout(PATIENCE, run(ruleset))
        .await
        .unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
        .map_err(Error::RunNft)?;
    if output.status.success() {
        return Ok(());
    }
    // The first error and the rule that it is about; the rest usually follow from it.
    let complaint = String::from_utf8_lossy(&output.stderr);
    let first: Vec<_> = complaint.lines().take(2).map(str::trim).collect();
    Err(Error::Firewall(format!(
        "{} ({})",
        first.join(": "),
        output.status
    )))
}

async fn run(ruleset: &str) -> io::Result<Output> {
    // An ordinary user's PATH has no sbin.
    let mut child = spawn("nft").or_else(|_| spawn("/usr/sbin/nft"))?;
    let input = child.stdin.take();
    let feed = async {
        if let Some(mut input) = input {
            // If nft ends early, its own words say more than a broken pipe.
            let _ = input.write_all(ruleset.as_bytes()).await;
        }
    };
    tokio::join!(feed, child.wait_with_output()).1
}

fn spawn(program: &str) -> io::Result<Child> {
    Command::new(program)
        .args(["-f", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
}
