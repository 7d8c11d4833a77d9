//! The command line.

use std::{
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Result, anyhow, bail};
use clap::{Args, Parser, Subcommand};
use obapp_api::{Alias, AliasList, AliasOutcome, AliasRequest, AliasState, TrainData, UserId};
use serde::{Serialize, de::DeserializeOwned};
use tracing::Level;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use super::{
    init,
    report::{Report, printable},
    socket::{self, Request},
};
use crate::{config, control::Status, naming::TrainField, runtime};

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
    /// Run the gateway until SIGTERM or SIGINT
    Run,
    /// Show radios, clients, bindings, sessions and counters, and why anything is not ready
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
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
            start_logging(config.log_level);
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let outcome = runtime.block_on(runtime::run(config));
            // A write to a hung disk must not keep the process alive.
            runtime.shutdown_background();
            outcome
        }
        Command::Status { json } => {
            let status: Status = ask(file, Request::Status)?;
            match json {
                true => say_json(&status)?,
                false => write!(io::stdout(), "{}", Report(&status))?,
            }
            Ok(())
        }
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

/// Only our own crates are heard: a library may log whole messages, with their secrets.
fn start_logging(level: Level) {
    let targets = Targets::new().with_targets([("frmcs_gateway", level), ("mcx_client", level)]);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false);
    tracing_subscriber::registry()
        .with(format)
        .with(targets)
        .init();
}
