//! Slow work that must not hold up `control`: writing the state file, changing the firewall.

use std::time::Duration;

use tokio::{sync::watch, task::JoinHandle};
use tracing::warn;

const RETRY: Duration = Duration::from_secs(5);

/// Applies the newest value on a task of its own, and again for as long as that fails.
pub struct Applier<T> {
    wanted: watch::Sender<(u64, Option<T>)>,
    tried: watch::Receiver<Attempt>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Attempt {
    serial: u64,
    problem: Option<String>,
}

impl<T: Clone + Send + Sync + 'static> Applier<T> {
    pub fn start<F>(apply: impl Fn(T) -> F + Send + 'static) -> Self
    where
        F: Future<Output = anyhow::Result<()>> + Send,
    {
        let (wanted, mut values) = watch::channel((0, None));
        let (attempts, tried) = watch::channel(Attempt::default());
        let task = tokio::spawn(async move {
            loop {
                let (serial, value) = values.borrow_and_update().clone();
                let problem = match value.map(&apply) {
                    Some(work) => work.await.err().map(|error| format!("{error:#}")),
                    None => None,
                };
                if problem.is_some() && problem != attempts.borrow().problem {
                    warn!(problem, "this will be tried again");
                }
                let failed = problem.is_some();
                attempts.send_replace(Attempt { serial, problem });
                tokio::select! {
                    changed = values.changed() => if changed.is_err() { return },
                    () = tokio::time::sleep(RETRY), if failed => {}
                }
            }
        });
        Self {
            wanted,
            tried,
            task,
        }
    }

    pub fn submit(&self, value: T) {
        self.wanted
            .send_modify(|wanted| *wanted = (wanted.0 + 1, Some(value)));
    }

    /// Ends when what has been submitted so far has been tried.
    pub async fn caught_up(&self) {
        let serial = self.wanted.borrow().0;
        let _ = self
            .tried
            .clone()
            .wait_for(|tried| tried.serial >= serial)
            .await;
    }

    pub fn problem(&self) -> Option<String> {
        self.tried.borrow().problem.clone()
    }
}

impl<T> Drop for Applier<T> {
    fn drop(&mut self) {
        self.task.abort();
    }
}
