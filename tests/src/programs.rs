//! The binaries under test.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, ensure};
use frmcs_lab::wait;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A program that runs beside a test, and is killed when this is dropped.
pub struct Background(Child);

impl Background {
    pub fn start(command: &mut Command) -> Result<Self> {
        let child = command.spawn();
        Ok(Self(
            child.with_context(|| format!("cannot run {command:?}"))?,
        ))
    }

    /// `None` while it runs.
    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.0.try_wait()?)
    }

    /// Sends SIGTERM, for a program that has something to finish, and waits for its end.
    pub fn terminate(self) -> Result<ExitStatus> {
        kill(Pid::from_raw(self.0.id().try_into()?), Signal::SIGTERM)?;
        self.finish()
    }

    pub fn finish(mut self) -> Result<ExitStatus> {
        wait::until("a program to end", || self.status())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // It may have ended by itself.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The path of a script in `tests/players`, for a program that others wrote.
pub fn player(file: &str) -> String {
    format!("{}/players/{file}", env!("CARGO_MANIFEST_DIR"))
}

/// The folder of `frmcs-lab` and `frmcs-gateway`: `FRMCS_PROGRAMS`, or else Cargo's own after a
/// build, since Cargo does not build one package's binaries for another's tests.
pub fn programs() -> Result<&'static Path> {
    static FOLDER: LazyLock<Result<PathBuf>> = LazyLock::new(|| {
        std::env::var_os("FRMCS_PROGRAMS").map_or_else(build, |folder| Ok(folder.into()))
    });
    FOLDER.as_deref().map_err(|error| anyhow!("{error:#}"))
}

/// `frmcs-lab SUBCOMMAND --dir DIRECTORY`
pub fn frmcs_lab(subcommand: &str, directory: &Path) -> Result<Command> {
    let mut command = Command::new(programs()?.join("frmcs-lab"));
    command.args([subcommand, "--dir"]).arg(directory);
    Ok(command)
}

/// Runs a command that must succeed.
pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output();
    let output = output.with_context(|| format!("cannot run {command:?}"))?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    let status = output.status;
    ensure!(
        status.success(),
        "{command:?} ended with {status}\n{stdout}{stderr}"
    );
    Ok(stdout)
}

fn build() -> Result<PathBuf> {
    let test = std::env::current_exe()?;
    let folder = test
        .ancestors()
        .nth(2)
        .context("the test is not in Cargo's target folder")?;
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--workspace", "--bins"]);
    if folder.ends_with("release") {
        cargo.arg("--release");
    }
    output_of(cargo.current_dir(env!("CARGO_MANIFEST_DIR")))?;
    Ok(folder.to_owned())
}
