//! `frmcs-lab demo`, as a newcomer runs it.

use std::fs;
use std::process::Command;

use anyhow::Result;
use frmcs_tests::{Slot, frmcs_lab, output_of, programs};

#[test]
fn the_demo_holds_outside_the_checkout_and_leaves_no_file() -> Result<()> {
    let _slot = Slot::take();
    let elsewhere = tempfile::tempdir()?;
    let mut demo = Command::new(programs()?.join("frmcs-lab"));
    demo.arg("demo").current_dir(elsewhere.path());
    let timeline = output_of(demo.env("TMPDIR", elsewhere.path()))?;
    for step in [
        "PKI look-up",
        "RBC handover",
        "Emergency call",
        "Network transition",
        "Shutdown",
    ] {
        assert!(timeline.contains(&format!("ok  {step}")), "{timeline}");
    }
    assert_eq!(timeline.matches(" 0 lost, 0 duplicated").count(), 2);
    assert_eq!(fs::read_dir(elsewhere.path())?.count(), 0);
    Ok(())
}

#[test]
fn the_demo_fails_at_the_step_that_fails() -> Result<()> {
    let _slot = Slot::take();
    let directory = tempfile::tempdir()?;
    let patch = directory.path().join("patch.toml");
    fs::write(&patch, "applications.ato-ts.aliases = []")?;
    let mut demo = frmcs_lab("demo", directory.path())?;
    let output = demo.arg("--trackside-config").arg(patch).output()?;
    let timeline = String::from_utf8(output.stdout)?;
    assert_eq!(output.status.code(), Some(1));
    assert!(timeline.contains("ok  ETCS calls its RBC"), "{timeline}");
    assert!(
        timeline.trim().ends_with("FAILED  ATO calls trackside"),
        "{timeline}"
    );
    assert!(String::from_utf8(output.stderr)?.contains("no session to ato-ts"));
    Ok(())
}
