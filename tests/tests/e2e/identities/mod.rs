//! Functional aliases, roles, and who may call whom.

mod access;
mod aliases;
mod drivers;
mod presentation;
mod train_data;

use anyhow::{Context, Result, bail};
use frmcs_tests::{Family, GATEWAY, Lab, Player};
use obapp_api::{
    AliasRequest, AliasState, ApiError, ClientError, Event, IncomingSession, Login, LoginRequest,
    SessionOpened, TrainData,
};
use serde_json::{Value, json};

/// What an application does about its roles, by OBapp.
trait Roles {
    fn activate(&self, alias: &str) -> Result<AliasState>;
    fn take_over(&self, alias: &str) -> Result<AliasState>;
    fn deactivate(&self, alias: &str) -> Result<AliasState>;
    /// The active aliases.
    fn held(&self) -> Result<Vec<String>>;
    /// Waits for an `aliasNotif`, and says whether the network caused it unasked.
    fn await_alias(&self, alias: &str, state: &AliasState) -> Result<bool>;
    fn set_train(&self, train: &str, vehicle: &str) -> Result<()>;
    fn log_in(&self, driver: &str, password: &str) -> Result<Login>;
}

impl Roles for Player {
    fn activate(&self, alias: &str) -> Result<AliasState> {
        let request = AliasRequest::new(alias.parse()?);
        Ok(self.call(self.binding.activate_alias(&request))?.state)
    }

    fn take_over(&self, alias: &str) -> Result<AliasState> {
        let request = AliasRequest::new(alias.parse()?).with_take_over();
        Ok(self.call(self.binding.activate_alias(&request))?.state)
    }

    fn deactivate(&self, alias: &str) -> Result<AliasState> {
        let alias = alias.parse()?;
        Ok(self.call(self.binding.deactivate_alias(&alias))?.state)
    }

    fn held(&self) -> Result<Vec<String>> {
        let active = self.call(self.binding.aliases())?.active;
        Ok(active.iter().map(ToString::to_string).collect())
    }

    fn await_alias(&self, alias: &str, state: &AliasState) -> Result<bool> {
        self.await_event(&format!("{alias} to be {state}"), |event| match event {
            Event::Alias(news) if news.alias.as_str() == alias && news.state == *state => {
                Some(news.by_network)
            }
            _ => None,
        })
    }

    fn set_train(&self, train: &str, vehicle: &str) -> Result<()> {
        let mut data = TrainData::default();
        (data.train_number, data.vehicle_number) = (Some(train.into()), Some(vehicle.into()));
        self.call(self.binding.set_train_data(&data))
    }

    fn log_in(&self, driver: &str, password: &str) -> Result<Login> {
        let request = LoginRequest::new(format!("{driver}@home.example").parse()?, password);
        self.call(self.binding.log_in(&request))
    }
}

/// A lab in which anybody may also hold `engine.*`, and no set-up times out on a busy machine.
fn lab(options: &[&str], gateway_config: &str) -> Result<Lab> {
    let patient = "timers = { answer = '30s', session-setup = '50s' }";
    let setup = Lab::with(options).trackside_config(patient);
    let lab = (setup.gateway_config(patient).gateway_config(gateway_config)).up()?;
    allow_engines(&lab, "home")?;
    allow_engines(&lab, "abroad")?;
    Ok(lab)
}

fn allow_engines(lab: &Lab, domain: &str) -> Result<()> {
    let rule = json!({
        "command": "add-alias-rule", "pattern": "engine.*", "users": ["*"], "mode": {"shared": 8}
    });
    lab.admin(domain, &rule).map(drop)
}

/// The home network gives `user` an alias.
fn assign(lab: &Lab, user: &str, alias: &str) -> Result<()> {
    let request = json!({ "command": "assign-alias", "user": user, "alias": alias });
    lab.admin("home", &request).map(drop)
}

/// The home network takes an alias from `user`.
fn remove(lab: &Lab, user: &str, alias: &str) -> Result<()> {
    let request = json!({ "command": "remove-alias", "user": user, "alias": alias });
    lab.admin("home", &request).map(drop)
}

/// What the server of `domain` says that `user` holds, sorted.
fn held_at(lab: &Lab, domain: &str, user: &str) -> Result<Vec<String>> {
    Ok(held_in(&lab.tell(domain, "state")?, user))
}

fn await_held_at(lab: &Lab, domain: &str, user: &str, aliases: &[&str]) -> Result<()> {
    let what = format!("have {user} hold {aliases:?}");
    (lab.await_state(domain, &what, |state| held_in(state, user) == aliases)).map(drop)
}

fn held_in(state: &Value, user: &str) -> Vec<String> {
    let all = state["aliases"].as_object().into_iter().flatten();
    let own = all.filter(|(_, users)| users.as_array().is_some_and(|it| it.contains(&json!(user))));
    let mut aliases: Vec<_> = own.map(|(alias, _)| alias.clone()).collect();
    aliases.sort();
    aliases
}

fn password(lab: &Lab, user: &str) -> Result<String> {
    Ok(std::fs::read_to_string(
        lab.directory().password_file(user),
    )?)
}

/// SIGKILL. Once the gateway is ready again, each alias that it wants has had its outcome.
fn crash(lab: &Lab) -> Result<()> {
    lab.restart(GATEWAY)?;
    lab.await_ready(GATEWAY).map(drop)
}

/// A session between two applications of the train, as each of them sees it. It is closed again.
fn ring(
    caller: &Player,
    remote: &str,
    callee: &Player,
) -> Result<(SessionOpened, IncomingSession)> {
    let id = caller.request(remote, Family::V6)?;
    let incoming = accept(callee)?;
    let opened = match caller.await_answer(id)? {
        obapp_api::FinalAnswer::Success(opened) => opened,
        refusal => bail!("no session to {remote}: {refusal:?}"),
    };
    caller.close(id)?;
    callee.await_closure(incoming.session_id)?;
    Ok((opened, incoming))
}

fn accept(callee: &Player) -> Result<IncomingSession> {
    let incoming = callee.await_incoming()?;
    let local = callee.addresses.of(Family::V6);
    callee.call(callee.binding.accept_session(incoming.session_id, local))?;
    Ok(incoming)
}

/// What the trackside application on `host` is shown of a session to `remote`.
fn seen_at(lab: &Lab, host: &str, caller: &Player, remote: &str) -> Result<Value> {
    let opened = caller.open(remote, Family::V6)?;
    let seen = lab.await_sessions(host, 1)?["sessions"][0].take();
    caller.close(opened.session_id)?;
    lab.await_sessions(host, 0)?;
    Ok(seen)
}

/// The gateway's own refusal of a request.
fn refusal<T>(outcome: Result<T>) -> Result<ApiError> {
    match outcome.err().context("it was not refused")?.downcast()? {
        ClientError::Refused(error) => Ok(error),
        other => Err(other.into()),
    }
}
