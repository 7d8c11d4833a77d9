//! A wall clock for one process, by libfaketime. The machine's own is never set.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::{Background, Lab, output_of};

pub struct FakeClock {
    file: PathBuf,
}

impl FakeClock {
    /// Replaces the train's gateway with one that reads this clock, at first set to `time`.
    pub fn start_gateway(lab: &Lab, time: &str) -> Result<(Self, Background)> {
        let search = "find /usr/lib*/ -maxdepth 3 -name libfaketimeMT.so.1 || true";
        let found = output_of(Command::new("sh").args(["-c", search]))?;
        let library = found.lines().next().context("libfaketime is missing")?;
        let clock = Self {
            file: lab.path().join("clock"),
        };
        clock.set(time)?;
        let mut gateway = lab.gateway_under(&["env", &format!("LD_PRELOAD={library}")])?;
        gateway
            .env("FAKETIME_TIMESTAMP_FILE", &clock.file)
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        Ok((clock, Background::start(&mut gateway)?))
    }

    /// Steps it to a time such as `@1971-01-01 00:00:00`, or to an offset such as `+1d`.
    pub fn set(&self, time: &str) -> Result<()> {
        let draft = self.file.with_extension("new");
        fs::write(&draft, time)?;
        Ok(fs::rename(draft, &self.file)?)
    }
}
