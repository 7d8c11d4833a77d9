//! The state file: what the gateway remembers across a restart.

use std::{
    fs::{self, File},
    io::{ErrorKind, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::{atomic_file, control::Saved};

/// Rises when an older release would misread the file. Added fields need no new version.
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug)]
pub struct Store {
    path: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    state: T,
}

impl Store {
    pub fn new(directory: &Path) -> Self {
        Self {
            path: directory.join("state.json"),
        }
    }

    /// A file that cannot be used is set aside, and the gateway starts as if it had none.
    pub fn load(&self) -> Saved {
        self.read().unwrap_or_else(|error| {
            let aside = self.path.with_extension("json.unusable");
            let kept = fs::rename(&self.path, &aside).is_ok().then(|| aside.display().to_string());
            warn!(file = %self.path.display(), why = format!("{error:#}"), kept, "starting without the stored state");
            Saved::default()
        })
    }

    pub fn save(&self, saved: &Saved) -> Result<()> {
        let text = serde_json::to_vec_pretty(&Versioned {
            version: VERSION,
            state: saved,
        })?;
        atomic_file::write(&self.path, &text, 0o644)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn read(&self) -> Result<Saved> {
        let mut text = Vec::new();
        match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Saved::default()),
            file => file?.take(MAX_BYTES).read_to_end(&mut text)?,
        };
        let Versioned { version, state } =
            serde_json::from_slice::<Versioned<serde_json::Value>>(&text)?;
        ensure!(
            version == VERSION,
            "it has format version {version}, and this release reads {VERSION}"
        );
        Ok(serde_json::from_value(state)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = r#"{
      "version": 1,
      "serving": "abroad",
      "target": "home",
      "trainData": { "train-number": "00279" },
      "applications": {
        "ato": {
          "aliases": [{ "user": "test.a" }, { "user": "test.b", "host": "other.example" }],
          "dropped": [{ "user": "train.00279" }],
          "given": { "abroad": ["sip:pilot.1@abroad.example"] },
          "users": { "abroad": "ato-2@home.example" }
        }
      }
    }"#;

    #[test]
    fn a_version_1_state_file_opens_whole() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::new(directory.path());
        fs::write(&store.path, VERSION_1).unwrap();
        store.save(&store.load()).unwrap();
        let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
        assert_eq!(
            json(&fs::read_to_string(&store.path).unwrap()),
            json(VERSION_1)
        );
    }

    #[test]
    fn an_unusable_state_file_is_kept_aside() {
        let newer = VERSION_1.replace("\"version\": 1", "\"version\": 2");
        for content in [
            "",
            "\0\0\0",
            &VERSION_1[..60],
            r#"{"version":1,"serving":7}"#,
            &newer,
        ] {
            let directory = tempfile::tempdir().unwrap();
            let store = Store::new(directory.path());
            fs::write(&store.path, content).unwrap();
            assert_eq!(store.load(), Saved::default());
            let kept = fs::read_to_string(directory.path().join("state.json.unusable"));
            assert_eq!(kept.unwrap(), content);
        }
    }
}
