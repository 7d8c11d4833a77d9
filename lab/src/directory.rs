//! The layout of a lab's directory.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::options::Options;
use crate::supervisor;

/// `sun_path` less its terminator.
const LONGEST_SOCKET_PATH: usize = 107;

#[derive(Clone)]
pub struct Directory(PathBuf);

impl Directory {
    pub fn open(path: &Path) -> Result<Self> {
        let absolute = path.canonicalize();
        let absolute =
            absolute.with_context(|| format!("there is no lab in {}", path.display()))?;
        Ok(Self(absolute))
    }

    /// Prepares `path` for a new lab. The lab counts as running while the returned file is open
    /// in any process.
    pub(crate) fn claim(path: &Path, options: &Options) -> Result<(Self, File)> {
        fs::create_dir_all(path.join("run"))
            .with_context(|| format!("cannot create {}", path.display()))?;
        let directory = Self::open(path)?;
        let used_before = directory.lock_file().exists();
        let lock = File::create(directory.lock_file())?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(
                "a lab is already running in {0}: end it with `frmcs-lab down --dir {0}`",
                path.display()
            ),
            other => other?,
        }
        if used_before {
            directory.clear()?;
        }
        for folder in ["logs", "pki", "secrets", "state"] {
            fs::create_dir_all(directory.0.join(folder))?;
        }
        fs::write(directory.run("lab", "json"), serde_json::to_vec(options)?)?;
        Ok((directory, lock))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn is_running(&self) -> bool {
        File::open(self.lock_file())
            .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub fn options(&self) -> Result<Options> {
        Ok(serde_json::from_slice(&fs::read(self.run("lab", "json"))?)?)
    }

    /// The configuration of the gateway on `host`.
    pub fn config(&self, host: &str) -> PathBuf {
        self.0.join(format!("{host}.toml"))
    }

    /// What a simulated host reads each time it starts.
    pub fn spec(&self, host: &str) -> PathBuf {
        self.run(host, "json")
    }

    pub fn ca(&self) -> PathBuf {
        self.certificate("ca")
    }

    pub fn certificate(&self, host: &str) -> PathBuf {
        self.0.join(format!("pki/{host}.pem"))
    }

    pub fn key(&self, host: &str) -> PathBuf {
        self.0.join(format!("pki/{host}.key"))
    }

    pub fn password_file(&self, user: &str) -> PathBuf {
        self.0.join("secrets").join(user)
    }

    pub fn log_file(&self, host: &str) -> PathBuf {
        self.0.join(format!("logs/{host}.log"))
    }

    pub fn log(&self, host: &str) -> String {
        let bytes = fs::read(self.log_file(host)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub fn log_tail(&self, host: &str, lines: usize) -> String {
        let log = self.log(host);
        let tail: Vec<_> = log.lines().rev().take(lines).collect();
        let heading = format!("--- end of {}", self.log_file(host).display());
        let lines = tail.into_iter().rev();
        lines.fold(heading, |text, line| text + "\n" + line)
    }

    pub fn pid_file(&self, host: &str) -> PathBuf {
        self.run(host, "pid")
    }

    pub fn pid(&self, host: &str) -> Result<u32> {
        let text = fs::read_to_string(self.pid_file(host));
        let text = text.with_context(|| format!("{host} is not running"))?;
        Ok(text.trim().parse()?)
    }

    pub fn namespace_link(&self, host: &str) -> PathBuf {
        self.run(host, "net")
    }

    /// The control socket of `host`. Where the directory lies too deep for a socket address, the
    /// path leads through the supervisor's working directory.
    pub fn socket(&self, host: &str) -> Result<PathBuf> {
        let relative = Self::relative_socket(host);
        let direct = self.0.join(&relative);
        if direct.as_os_str().len() <= LONGEST_SOCKET_PATH {
            return Ok(direct);
        }
        let supervisor = self.pid(supervisor::NAME)?;
        Ok(Path::new(&format!("/proc/{supervisor}/cwd")).join(relative))
    }

    /// For the hosts, whose working directory this is.
    pub(crate) fn relative_socket(host: &str) -> PathBuf {
        format!("run/{host}.sock").into()
    }

    pub(crate) fn run(&self, host: &str, extension: &str) -> PathBuf {
        self.0.join(format!("run/{host}.{extension}"))
    }

    fn lock_file(&self) -> PathBuf {
        self.run("lab", "lock")
    }

    /// Removes what an earlier lab left, so that nothing of it carries over.
    fn clear(&self) -> Result<()> {
        for folder in ["run", "logs", "state"] {
            let entries = fs::read_dir(self.0.join(folder)).into_iter().flatten();
            for entry in entries {
                let entry = entry?;
                if entry.file_type()?.is_dir() {
                    fs::remove_dir_all(entry.path())?;
                } else if entry.path() != self.lock_file() {
                    fs::remove_file(entry.path())?;
                }
            }
        }
        Ok(())
    }
}
