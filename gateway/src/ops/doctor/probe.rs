//! The checks that only the running gateway can make: it has the credentials, and the right to
//! send through a radio.

use std::path::PathBuf;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use crate::{config, control::Lookup};

pub struct Plan {
    pub file: PathBuf,
    pub lookups: Vec<Lookup>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Probed {
    /// What is wrong with the file as it is now.
    pub configuration: Result<(), String>,
    /// For each server, the name that was found or why none was.
    pub lookups: Vec<Result<String, String>>,
}

impl Plan {
    pub async fn carry_out(self) -> anyhow::Result<Probed> {
        let Self { file, lookups } = self;
        let load = move || config::load(&file).map(drop).map_err(|e| e.to_string());
        let configuration = tokio::task::spawn_blocking(load);
        Ok(Probed {
            lookups: join_all(lookups.iter().map(look_up)).await,
            configuration: configuration.await?,
        })
    }
}

async fn look_up(Lookup { radio, path, names }: &Lookup) -> Result<String, String> {
    let outcomes = join_all(names.iter().map(|name| path.resolve(name))).await;
    let mut failures = Vec::new();
    for (name, outcome) in names.iter().zip(outcomes) {
        match outcome {
            Ok(_) => return Ok(name.host.to_string()),
            Err(error) => failures.push(error.to_string()),
        }
    }
    Err(format!("{radio}: {}", failures.join("; ")))
}
