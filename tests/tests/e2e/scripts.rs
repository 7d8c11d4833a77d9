//! The checks of `make test` can fail.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use frmcs_tests::output_of;

fn script(name: &str) -> Command {
    Command::new(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../scripts")
            .join(name),
    )
}

#[test]
fn the_conformance_table_may_name_only_tests_that_exist() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let source = "#[tokio::test(start_paused = true)]\nasync fn is_real() {}\nfn only_helps() {}";
    fs::write(directory.path().join("source.rs"), source)?;
    let check = |row: &str| {
        let table = directory.path().join("table.md");
        fs::write(&table, row)?;
        output_of(script("check-conformance").arg(table).arg(directory.path()))
    };
    check("| 2.1 | `fsdAvlNotif` | `is_real`, `module::is_real` |")?;
    for wrong in ["is_rea", "only_helps"] {
        let error = check(&format!("| `is_real`, `{wrong}` |")).unwrap_err();
        assert!(
            error.to_string().contains(&format!("test {wrong},")),
            "{error}"
        );
    }
    assert!(check("| 2.1 | met | |").is_err());
    Ok(())
}

#[test]
fn without_apt_the_missing_packages_are_listed() -> Result<()> {
    let path = tempfile::tempdir()?;
    std::os::unix::fs::symlink("/bin/sh", path.path().join("curl"))?;
    let need = |packages: &[&str]| {
        output_of(
            script("need-packages")
                .env("PATH", path.path())
                .args(packages),
        )
    };
    need(&["curl"])?;
    let error = need(&["curl", "shellcheck", "gcc"])
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("Missing packages: shellcheck gcc\n"),
        "{error}"
    );
    Ok(())
}
