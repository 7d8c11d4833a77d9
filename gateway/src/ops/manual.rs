//! `frmcs-gateway manual`: the man pages and shell completions that a package installs.

use std::{fs, io, path::Path};

use clap::Command;
use clap_complete::Shell;

const CONFIGURATION: &str = include_str!("../../../docs/configuration.md");

/// Writes `man/` and `completions/{bash,zsh,fish}/` into `directory`.
pub fn write(mut command: Command, directory: &Path) -> io::Result<()> {
    let man = directory.join("man");
    fs::create_dir_all(&man)?;
    clap_mangen::generate_to(command.clone(), &man)?;
    fs::write(man.join("frmcs-gateway.toml.5"), configuration_page())?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        let file = match shell {
            Shell::Zsh => "_frmcs-gateway",
            Shell::Fish => "frmcs-gateway.fish",
            _ => "frmcs-gateway",
        };
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "frmcs-gateway", &mut script);
        let folder = directory.join("completions").join(shell.to_string());
        fs::create_dir_all(&folder)?;
        fs::write(folder.join(file), script)?;
    }
    Ok(())
}

/// Knows only the Markdown that this one page uses.
fn configuration_page() -> String {
    let version = env!("CARGO_PKG_VERSION");
    let mut page = format!(
        ".TH frmcs-gateway.toml 5 \"\" \"frmcs-gateway {version}\"\n.ad l\n.nh\n.SH NAME\n\
         frmcs-gateway.toml \\- configuration of the On-Board FRMCS gateway\n"
    );
    let mut in_example = false;
    let mut columns: Option<Vec<&str>> = None;
    let mut at_start = true;
    for line in CONFIGURATION.lines() {
        let paragraph = if at_start { ".PP\n" } else { "" };
        let roff = match line.split_once(' ').unwrap_or((line, "")) {
            _ if line.starts_with("```") => {
                in_example = !in_example;
                (if in_example { ".IP\n.EX" } else { ".EE" }).to_owned()
            }
            _ if in_example => escaped(line),
            ("", "") => {
                (columns, at_start) = (None, true);
                continue;
            }
            ("#", _) => ".SH DESCRIPTION".to_owned(),
            ("##", title) => format!(".SH {}", escaped(&title.replace('`', ""))),
            ("###", title) => format!(".SS {}", escaped(&title.replace('`', ""))),
            ("-", item) => format!(".IP \\(bu 2\n{}", prose(item)),
            _ if line.starts_with("|-") => continue,
            ("|", _) => {
                let cells = line.trim_matches('|').split(" | ").map(str::trim).collect();
                let Some(columns) = &columns else {
                    columns = Some(cells);
                    continue;
                };
                table_row(columns, &cells)
            }
            _ => format!("{paragraph}{}", prose(line)),
        };
        at_start = false;
        page.extend([&roff, "\n"]);
    }
    page + ".SH SEE ALSO\n.BR frmcs-gateway (1),\n.BR frmcs-gateway-check (1)\n"
}

/// A tagged paragraph: the first cell, then the others, each after its column's name.
fn table_row(columns: &[&str], cells: &[&str]) -> String {
    let mut cells = columns.iter().zip(cells);
    let tag = cells.next().map_or("", |(_, cell)| cell);
    let rest = cells.filter(|(_, cell)| !cell.is_empty());
    let lines = rest.map(|(column, cell)| match *column {
        "Meaning" => prose(cell),
        _ => prose(&format!("{column}: {cell}")),
    });
    let lines: Vec<_> = lines.collect();
    format!(".TP\n{}\n{}", prose(tag), lines.join("\n.br\n"))
}

/// Code is bold, and a link is its text.
fn prose(text: &str) -> String {
    let parts = text.trim().split('`').enumerate();
    let parts = parts.map(|(index, part)| match index % 2 {
        0 => escaped(&without_links(part)),
        _ => format!("\\fB{}\\fR", escaped(part)),
    });
    parts.collect()
}

fn without_links(text: &str) -> String {
    let link = text.split_once("](").and_then(|(before, after)| {
        let (before, label) = before.rsplit_once('[')?;
        let (_, after) = after.split_once(')')?;
        Some(format!("{before}{label}{}", without_links(after)))
    });
    link.unwrap_or_else(|| text.to_owned())
}

/// `\&` keeps a leading full stop from being read as a request.
fn escaped(text: &str) -> String {
    let characters = text.chars().map(|character| match character {
        '\\' => "\\e".to_owned(),
        '-' => "\\-".to_owned(),
        '"' => "\\(dq".to_owned(),
        '\'' => "\\(aq".to_owned(),
        ascii if ascii.is_ascii() => ascii.to_string(),
        other => format!("\\[u{:04X}]", u32::from(other)),
    });
    format!("\\&{}", characters.collect::<String>())
}
