//! `frmcs-gateway init`: a first configuration, with what it needs to pass `check`.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};

use super::pki::Authority;

const CONFIG: &str = "gateway.toml";

/// Writes the files into `directory`, which it creates if need be, and returns the path of the
/// configuration. If one of them exists, or cannot be written, it leaves none behind.
pub fn run(directory: &Path) -> anyhow::Result<PathBuf> {
    let files = files().context("cannot make the test certificates")?;
    let existing: Vec<_> = (files.iter().map(|file| file.path))
        .filter(|path| directory.join(path).symlink_metadata().is_ok())
        .collect();
    ensure!(
        existing.is_empty(),
        "{} already has {}; init overwrites nothing, so name another directory",
        directory.display(),
        existing.join(", "),
    );
    let mut created = Vec::new();
    for file in &files {
        let path = directory.join(file.path);
        if let Err(error) = file.write(&path, &mut created) {
            for path in created {
                // The first error is the one to report.
                let _ = fs::remove_file(path);
            }
            return Err(error).with_context(|| format!("cannot write {}", path.display()));
        }
    }
    Ok(directory.join(CONFIG))
}

pub(crate) struct File {
    pub path: &'static str,
    pub content: String,
    mode: u32,
}

/// The configuration comes last, so that it is there only if all that it names is.
pub(crate) fn files() -> Result<Vec<File>, rcgen::Error> {
    let (authority, ca) = Authority::generate()?;
    let gateway = authority.server(&["gateway.train.example", "fd00:1::1", "10.0.1.1"])?;
    let etcs = authority.client("etcs.train.example")?;
    let password = format!("{:032x}\n", rand::random::<u128>());
    let (public, secret) = (0o644, 0o600);
    let files = [
        ("pki/ca.pem", ca.certificate, public),
        ("pki/ca.key", ca.key, secret),
        ("pki/gateway.pem", gateway.certificate, public),
        ("pki/gateway.key", gateway.key, secret),
        ("pki/etcs.pem", etcs.certificate, public),
        ("pki/etcs.key", etcs.key, secret),
        ("secrets/etcs-1", password, secret),
        (CONFIG, include_str!("init.toml").to_owned(), public),
    ];
    let file = |(path, content, mode)| File {
        path,
        content,
        mode,
    };
    Ok(files.map(file).into())
}

impl File {
    fn write(&self, path: &Path, created: &mut Vec<PathBuf>) -> io::Result<()> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let mut options = OpenOptions::new();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(self.mode)
            .open(path)?;
        created.push(path.to_owned());
        file.write_all(self.content.as_bytes())?;
        file.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn init_writes_a_configuration_that_loads_and_keeps_its_secrets_private() {
        let scratch = tempfile::tempdir().unwrap();
        let directory = scratch.path().join("new/dir");
        let config = crate::config::load(&run(&directory).unwrap()).unwrap();

        let password = &config.applications["etcs"].users[0].password;
        assert_eq!(password.expose().len(), 32);
        for secret in [
            "pki/ca.key",
            "pki/gateway.key",
            "pki/etcs.key",
            "secrets/etcs-1",
        ] {
            let metadata = fs::metadata(directory.join(secret)).unwrap();
            assert_eq!(metadata.permissions().mode() & 0o777, 0o600, "{secret}");
        }
    }

    #[test]
    fn init_overwrites_nothing_and_follows_no_link() {
        let directory = tempfile::tempdir().unwrap();
        let target = directory.path().join("elsewhere");
        symlink(&target, directory.path().join(CONFIG)).unwrap();

        let error = run(directory.path()).unwrap_err().to_string();

        assert!(error.contains("already has gateway.toml"), "{error}");
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_failed_init_leaves_no_file_in_the_way_of_the_next() {
        let directory = tempfile::tempdir().unwrap();
        let obstacle = directory.path().join("secrets");
        fs::write(&obstacle, "not a directory").unwrap();
        assert!(run(directory.path()).is_err());

        fs::remove_file(obstacle).unwrap();
        run(directory.path()).unwrap();
    }
}
