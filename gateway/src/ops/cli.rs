//! The command line.

use std::{
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, CommandFactory, Parser, Subcommand};
use obapp_api::{Alias, AliasList, AliasOutcome, AliasRequest, AliasState, TrainData, UserId};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    doctor, init,
    logging::Log,
    manual,
    overview::Overview,
    pki::Bench,
    report::{Report, printable},
    socket::{self, Request},
    trace,
};
use crate::{config, naming::TrainField, runtime};

/// An On-Board FRMCS gateway
#[derive(Parser)]
#[command(name = "frmcs-gateway", version)]
struct Cli {
    /// The configuration file
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        default_value = "/etc/frmcs-gateway/gateway.toml"
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a commented configuration and a test PKI into a directory
    Init { dir: PathBuf },
    /// Check the configuration, and give every error with its line, cause and remedy
    Check,
    /// Run the gateway until SIGTERM or SIGINT; SIGHUP reloads it
    Run,
    /// Have the running gateway read its configuration again, and show what has changed
    Reload,
    /// Show radios, clients, bindings, sessions and counters, and why anything is not ready
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Succeed if control and the user plane both answer, whatever the radio coverage
    Health,
    /// Check each link from the configuration to the aliases, and name the first broken one
    Doctor,
    /// List the sessions in the flight recorder, or show or export what was exchanged
    Trace(trace::Arguments),
    /// Trigger the transition to a service domain; returns once it is accepted
    Transition { domain: String },
    /// List, activate or deactivate an application's functional aliases
    Alias {
        /// The application's name in the configuration
        #[arg(long)]
        app: String,
        /// Print the answer as OBapp's JSON
        #[arg(long, global = true)]
        json: bool,
        #[command(subcommand)]
        command: AliasCommand,
    },
    /// Show the train data that fills alias templates, or change it; "" clears a value
    TrainData(TrainArguments),
    /// Issue and revoke applications' certificates with the test authority that init wrote
    Pki {
        /// The authority's directory [default: pki beside the configuration file]
        #[arg(long, global = true)]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        command: PkiCommand,
    },
    /// Write man pages and shell completions into a directory
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

#[derive(Subcommand)]
enum AliasCommand {
    /// List the active aliases, and those offered to choose from
    List,
    /// Activate an alias; fails unless the server makes it active
    Activate {
        alias: Alias,
        /// Take it from the user who holds it, where the server allows that
        #[arg(long)]
        take_over: bool,
    },
    /// Deactivate an alias
    Deactivate { alias: Alias },
    /// Ask the server who holds an alias
    Users { alias: Alias },
    /// Ask the server which aliases an MCData ID holds
    Of { user: UserId },
}

#[derive(Subcommand)]
enum PkiCommand {
    /// Write FILE.pem and FILE.key for an application
    Issue {
        /// The files' name, without an extension
        file: String,
        /// The application's certificate-name: a DNS name or a URI
        #[arg(long)]
        name: String,
        /// Let it expire after this many days [default: never]
        #[arg(long)]
        days: Option<u16>,
    },
    /// Add FILE.pem to the revocation list, crl.pem
    Revoke {
        /// The certificate's file name, without its extension
        file: String,
    },
}

#[derive(Args)]
struct TrainArguments {
    /// The running number
    #[arg(long, value_name = "NUMBER")]
    train_number: Option<String>,
    /// The vehicle's number
    #[arg(long, value_name = "NUMBER")]
    vehicle_number: Option<String>,
    /// The ETCS identity of the on-board unit
    #[arg(long, value_name = "ID")]
    etcs_id: Option<String>,
    /// Print the train data as OBapp's JSON
    #[arg(long)]
    json: bool,
}

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let Err(error) = execute(command, &config) else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has seen enough.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = match error.downcast_ref::<config::Errors>() {
        Some(errors) => writeln!(io::stderr(), "{errors}"),
        None => writeln!(io::stderr(), "frmcs-gateway: {error:#}"),
    };
    ExitCode::FAILURE
}

fn execute(command: Command, file: &Path) -> Result<()> {
    match command {
        Command::Init { dir } => {
            let path = init::run(&dir)?;
            say(format!(
                "Wrote {} and a test PKI. Edit it, then run:",
                path.display()
            ))?;
            say(format!("  frmcs-gateway check --config {}", path.display()))
        }
        Command::Check => {
            config::load(file)?;
            say(format!("{} is valid", file.display()))
        }
        Command::Run => {
            let config = config::load(file)?;
            let log = Log::start(config.log_level).context("cannot start the log")?;
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let outcome = runtime.block_on(runtime::run(config, file, log.clone()));
            // A write to a hung disk must not keep the process alive.
            runtime.shutdown_background();
            log.finish();
            outcome
        }
        Command::Status { json } => {
            let status: Overview = ask(file, Request::Status)?;
            match json {
                true => say_json(&status)?,
                false => write!(io::stdout(), "{}", Report(&status))?,
            }
            Ok(())
        }
        Command::Reload => {
            let changes: Vec<String> = ask(file, Request::Reload)?;
            if changes.is_empty() {
                return say("reloaded; nothing has changed".into());
            }
            say("reloaded, with changes to:".into())?;
            (changes.iter()).try_for_each(|change| say(format!("  {change}")))
        }
        Command::Health => {
            ask::<()>(file, Request::Health)?;
            say("healthy".into())
        }
        Command::Doctor => doctor::run(file),
        Command::Trace(arguments) => trace::run(file, arguments),
        Command::Transition { domain } => {
            ask::<()>(
                file,
                Request::Transition {
                    domain: domain.clone(),
                },
            )?;
            say(format!("transition to {domain} accepted"))
        }
        Command::Alias { app, json, command } => alias(file, app, json, command),
        Command::TrainData(arguments) => train_data(file, arguments),
        Command::Pki { dir, command } => {
            pki(&dir.unwrap_or_else(|| file.with_file_name("pki")), command)
        }
        Command::Manual { dir } => manual::write(Cli::command(), &dir)
            .with_context(|| format!("cannot write into {}", dir.display())),
    }
}

fn alias(file: &Path, app: String, json: bool, command: AliasCommand) -> Result<()> {
    let (request, wanted) = match command {
        AliasCommand::List => {
            let list: AliasList = ask(file, Request::ListAliases { app })?;
            if json {
                return say_json(&list);
            }
            let active = list.active.iter().map(|alias| format!("{alias}: active"));
            let others = list
                .offered
                .iter()
                .filter(|alias| !list.active.contains(alias));
            return active
                .chain(others.map(|alias| format!("{alias}: offered")))
                .try_for_each(say);
        }
        AliasCommand::Users { alias } => {
            return say_names(ask(file, Request::UsersOf { app, alias })?, json);
        }
        AliasCommand::Of { user } => {
            return say_names(ask(file, Request::AliasesOf { app, user })?, json);
        }
        AliasCommand::Activate { alias, take_over } => {
            let mut request = AliasRequest::new(alias);
            request.take_over = take_over;
            (Request::ActivateAlias { app, request }, AliasState::Active)
        }
        AliasCommand::Deactivate { alias } => (
            Request::DeactivateAlias { app, alias },
            AliasState::Inactive,
        ),
    };
    let outcome: AliasOutcome = ask(file, request)?;
    let words = match &outcome.state {
        AliasState::InUse => "in use by another user",
        AliasState::TakeOverPossible => {
            "in use by another user; take-over possible with --take-over"
        }
        AliasState::LimitReached => "limit reached: it has as many users as it may",
        AliasState::NotAllowed => "not allowed by the network",
        other => outcome.detail.as_deref().unwrap_or(other.as_str()),
    };
    let line = printable(&format!("{}: {words}", outcome.alias));
    match (json, outcome.state == wanted) {
        (true, true) => say_json(&outcome),
        (false, true) => say(line),
        (true, false) => say_json(&outcome).and(Err(anyhow!(line))),
        (false, false) => bail!(line),
    }
}

fn pki(directory: &Path, command: PkiCommand) -> Result<()> {
    let bench = Bench::open(directory)?;
    say(match command {
        PkiCommand::Issue { file, name, days } => {
            let path = bench.issue(&file, &name, days)?;
            format!("Wrote {} and its key, for {name}", path.display())
        }
        PkiCommand::Revoke { file } => {
            let list = bench.revoke(&file)?;
            format!(
                "Wrote {}. Name it in api.crl, then run: frmcs-gateway reload",
                list.display()
            )
        }
    })
}

fn train_data(file: &Path, arguments: TrainArguments) -> Result<()> {
    let given = [
        arguments.train_number,
        arguments.vehicle_number,
        arguments.etcs_id,
    ];
    let fields = TrainField::ALL
        .into_iter()
        .zip(given)
        .filter_map(|(field, value)| {
            Some((
                field.name().to_owned(),
                Some(value?).filter(|value| !value.is_empty()),
            ))
        });
    let data: TrainData = ask(
        file,
        Request::TrainData {
            fields: fields.collect(),
        },
    )?;
    if arguments.json {
        return say_json(&data);
    }
    let values = [data.train_number, data.vehicle_number, data.etcs_id];
    (TrainField::ALL.into_iter().zip(values)).try_for_each(|(field, value)| {
        say(format!(
            "{field}: {}",
            value.as_deref().unwrap_or("not set")
        ))
    })
}

fn ask<T: DeserializeOwned>(file: &Path, request: Request) -> Result<T> {
    socket::ask(&config::control_socket(file)?, &request)
}

fn say(line: String) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(&line))?)
}

fn say_json(value: &impl Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(value)?;
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn say_names(names: Vec<String>, json: bool) -> Result<()> {
    match json {
        true => say_json(&names),
        false => names.into_iter().try_for_each(say),
    }
}
