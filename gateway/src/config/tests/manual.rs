//! Holds the manual to the loader.

use std::collections::BTreeSet;

use super::*;

const CONFIGURATION: &str = include_str!("../../../../docs/configuration.md");
const COUPLING: &str = include_str!("../../../../docs/coupling.md");
const LOCATION: &str = include_str!("../../../../docs/location.md");

fn examples<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let blocks = page.split("```").skip(1).step_by(2);
    blocks.filter_map(move |block| block.strip_prefix(language))
}

/// A complete example has an `[api]` table. Any other is added to the file that `init` writes.
#[test]
fn every_example_in_the_manual_loads() {
    let mut files = files();
    for secret in [
        "etcs-2",
        "ato",
        "tcms",
        "camera",
        "rbc-home",
        "rbc-abroad",
        "pki",
    ] {
        files.insert(format!("secrets/{secret}"), "password".into());
    }
    files.insert(
        "abroad.geojson".into(),
        examples(LOCATION, "json").collect(),
    );

    let all = [CONFIGURATION, COUPLING, LOCATION].map(|page| examples(page, "toml"));
    let mut complete = 0;
    for example in all.into_iter().flatten() {
        let base = if example.contains("[api]") {
            ""
        } else {
            MINIMAL
        };
        complete += usize::from(base.is_empty());
        if let Err(errors) = from_text(&format!("{base}{example}"), &files) {
            panic!("{example}\n{errors}");
        }
    }
    assert!(complete >= 3);
}

/// Learns the keys from the error that an unknown one gets in each table.
#[test]
fn every_key_is_in_the_manual() {
    let text = format!("\n{EVERY_KEY}\n[applications.net.network]\n")
        .replace("\nversion", "\nzzzz = 1\nversion")
        .replace("{ ", "{ zzzz = 1, ");
    let with_unknown_key = |line: &str| match line.starts_with('[') {
        true => format!("{line}\nzzzz = 1\n"),
        false => format!("{line}\n"),
    };
    let text: String = text.lines().map(with_unknown_key).collect();
    let errors = from_text(&text, &files()).unwrap_err();

    let lists = errors
        .as_slice()
        .iter()
        .filter_map(|it| it.remedy.split_once("out of: "));
    let keys: BTreeSet<_> = lists.flat_map(|(_, list)| list.split(", ")).collect();

    assert!(keys.is_superset(&["role", "radio-silence", "own-alias", "prefixes"].into()));
    let spellings = |key| [format!("`{key}`"), format!("[{key}]"), format!("[{key}.")];
    let is_described = |key| spellings(key).iter().any(|it| CONFIGURATION.contains(it));
    let missing: Vec<_> = keys.into_iter().filter(|key| !is_described(*key)).collect();
    assert!(missing.is_empty(), "{missing:?}");
}
