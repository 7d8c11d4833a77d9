//! Reading the configuration again, and handing it to each part. All of it applies, or nothing.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Result, anyhow, ensure};
use tokio::{signal::unix::Signal, sync::mpsc, task::spawn_blocking, time::timeout};
use tracing::{info, warn};

use super::{Gateway, api_settings};
use crate::{
    config::{self, Changes, Config},
    control::Input,
    ops::{socket::ReloadReply, systemd},
};

const READING_TIME: Duration = Duration::from_secs(20);

/// The file as it is now, and who waits for the outcome.
pub type Reading = (Result<Config>, Option<ReloadReply>);

/// Reads the file at each SIGHUP or request, off the thread that `control` runs on.
pub async fn read_on_demand(
    file: PathBuf,
    mut hangup: Signal,
    mut requests: mpsc::Receiver<ReloadReply>,
    readings: mpsc::Sender<Reading>,
) {
    loop {
        let reply = tokio::select! {
            Some(()) = hangup.recv() => None,
            Some(reply) = requests.recv() => Some(reply),
            else => return,
        };
        systemd::reloading();
        if readings
            .send((read(file.clone()).await, reply))
            .await
            .is_err()
        {
            return;
        }
    }
}

async fn read(file: PathBuf) -> Result<Config> {
    let reading = timeout(READING_TIME, spawn_blocking(move || config::load(&file))).await;
    Ok(reading.map_err(|_| anyhow!("the files could not be read in time"))???)
}

impl Gateway {
    pub(super) fn reload(&mut self, (config, reply): Reading) {
        let outcome = config.and_then(|config| self.apply(Arc::new(config)));
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        match &outcome {
            Ok(changes) => info!(changes = changes.join(", "), "configuration reloaded"),
            Err(why) => warn!(why, "reload refused, and nothing has changed"),
        }
        self.monitor
            .note_reload(&self.config, outcome.as_ref().err());
        systemd::ready();
        if let Some(reply) = reply {
            let _ = reply.send(outcome);
        }
    }

    /// Returns what has changed.
    fn apply(&mut self, config: Arc<Config>) -> Result<Vec<String>> {
        let changes = Changes::between(&self.config, &config);
        ensure!(
            changes.need_restart.is_empty(),
            "only a restart can change {}; restart the gateway, or take that change back",
            changes.need_restart.join(", ")
        );
        let api = api_settings(&config)?;

        // Nothing fails from here on.
        let distrusted = self
            .control
            .certificates()
            .filter_map(|(id, _, peer)| Some(Input::Distrusted(id, api.tls.objection(peer)?)));
        for input in distrusted.collect::<Vec<_>>() {
            self.feed(input);
        }
        self.server.set_tls(api.tls);
        self.server.set_limits(&api.limits, config.limits.events);
        self.log.set_level(config.log_level);
        self.config = config.clone();
        self.tune_radios();
        self.feed(Input::Reload(config));
        Ok(changes.reloadable)
    }

    /// Passes on what a radio and its uplink can be told while they run: at the start, and again
    /// after each reload.
    pub(super) fn tune_radios(&self) {
        for radio in self.config.radios.values() {
            if let Some(handle) = self.radios.get(&radio.name) {
                handle.set_silence(self.config.timers.radio_silence);
            }
        }
        let plan = self.host.plan().revised(&self.config);
        if let Err(error) = self.plane.set_queueing(plan.queueing()) {
            warn!(%error, "some applications share a TUN device");
        }
        self.host.set_plan(plan);
    }
}
