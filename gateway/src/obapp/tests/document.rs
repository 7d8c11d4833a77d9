//! Holds the OpenAPI document to the server.

use std::collections::BTreeSet;

use obapp_api::{LoginRequest, Role, SessionAnswer};
use serde_json::{Value, json};
use tokio::process::Command;

use super::rig::{Rig, application, soon};
use super::stand_in::*;
use super::wire::{Http, outcome, text};

/// Reads the document and pairs of schema and value, and prints what is wrong with each pair.
const VALIDATOR: &str = r#"
import json, sys
from jsonschema import Draft202012Validator as Validator, FormatChecker
document, pairs = json.load(open(sys.argv[1], "rb"))
for schema in document["components"]["schemas"].values():
    Validator.check_schema(schema)
def problems(schema, value):
    validator = Validator({**schema, "components": document["components"]}, format_checker=FormatChecker())
    return [error.message for error in validator.iter_errors(value)]
json.dump([problems(*pair) for pair in pairs], sys.stdout)
"#;

#[tokio::test]
async fn every_documented_operation_answers_as_documented() {
    let rig = Rig::new();
    let (mut http, mut stranger) = (
        Http::connect(&rig, "etcs").await,
        Http::connect(&rig, "tcms").await,
    );
    let document = served_document(&mut http).await;
    let mut pairs = Vec::new();
    for (template, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let name = operation["operationId"].as_str().unwrap();
            if ["events", "websocket"].contains(&name) {
                continue;
            }
            let path = template
                .replace("{dynamicId}", &http.register("etcs").await.to_string())
                .replace("{sessionId}", &session_id().to_string())
                .replace(
                    "{subscriptionId}",
                    &subscription().subscription_id.to_string(),
                )
                .replace("{alias}", "a");
            let line = format!("{} {path}?alias=a&user=u", method.to_uppercase());
            let mut statuses = BTreeSet::new();
            for body in bodies(name) {
                if let Some(schema) = json_schema(&operation["requestBody"]) {
                    pairs.push((schema, body.clone()));
                }
                for client in [&mut stranger, &mut http] {
                    let response = client.send(&line, None, body.to_string()).await;
                    let has_location = response.headers().contains_key("location");
                    let (status, answer) = outcome(response).await;
                    let documented =
                        resolve(&document, &operation["responses"][status.to_string()]);
                    assert!(documented.is_object(), "{name} gave {status} {answer}");
                    assert_eq!(
                        has_location,
                        documented["headers"]["Location"].is_object(),
                        "{name}"
                    );
                    pairs.push((
                        json_schema(documented).unwrap_or(json!({"type": "null"})),
                        answer,
                    ));
                    statuses.insert(status.to_string());
                }
            }
            let mut successes = operation["responses"]
                .as_object()
                .unwrap()
                .keys()
                .filter(|status| status.starts_with('2'));
            assert!(
                successes.all(|status| statuses.contains(status)),
                "{name} gave only {statuses:?}"
            );
        }
    }
    for (pair, problems) in pairs.iter().zip(validate(&document, &pairs).await) {
        assert!(problems.is_empty(), "{pair:?}: {problems:?}");
    }
}

#[tokio::test]
async fn every_documented_event_is_sent_as_documented() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let document = served_document(&mut http).await;
    let id = http.register("etcs").await;
    let stream = http.events(id, None).await;
    rig.push(id, every_event());
    rig.streams.close(id);
    let stream = text(stream).await;
    let field = |name| {
        stream
            .lines()
            .filter_map(move |line| line.strip_prefix(name))
    };

    let documented = document["components"]["schemas"]["Event"]["properties"]
        .as_object()
        .unwrap();
    assert_eq!(
        field("event: ").collect::<BTreeSet<_>>(),
        documented.keys().map(String::as_str).collect()
    );
    let schema = json!({"$ref": "#/components/schemas/Event"});
    let mut pairs: Vec<_> = field("data: ")
        .map(|data| (schema.clone(), serde_json::from_str(data).unwrap()))
        .collect();
    pairs.push((schema, json!({"fsdAvlNotif": {"fsdAVL": "yes"}})));
    let mut problems = validate(&document, &pairs).await;
    assert_eq!(
        problems.pop().unwrap().len(),
        1,
        "the validator must notice a wrong event"
    );
    assert!(problems.iter().all(Vec::is_empty), "{problems:?}");
}

#[tokio::test]
async fn schema_and_server_agree_on_which_bodies_are_well_formed() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let document = served_document(&mut http).await;
    let id = http.register("etcs").await;
    let (mut pairs, mut accepted) = (Vec::new(), Vec::new());
    for (template, methods) in document["paths"].as_object().unwrap() {
        let path = template
            .replace("{dynamicId}", &id.to_string())
            .replace("{sessionId}", &session_id().to_string());
        for (method, operation) in methods.as_object().unwrap() {
            let Some(schema) = json_schema(&operation["requestBody"]) else {
                continue;
            };
            for body in bodies(operation["operationId"].as_str().unwrap())
                .iter()
                .flat_map(damage)
            {
                let (status, _) = http
                    .ask(
                        &format!("{} {path}", method.to_uppercase()),
                        body.to_string(),
                    )
                    .await;
                accepted.push(status != 400);
                pairs.push((schema.clone(), body));
            }
        }
    }
    assert!(accepted.contains(&true) && accepted.contains(&false));
    for ((pair, accepted), problems) in pairs
        .iter()
        .zip(accepted)
        .zip(validate(&document, &pairs).await)
    {
        assert_eq!(accepted, problems.is_empty(), "{pair:?}: {problems:?}");
    }
}

/// The body with each field in turn left out, or given another type.
fn damage(body: &Value) -> Vec<Value> {
    let fields = body.as_object().unwrap();
    let mut variants = Vec::new();
    for name in fields.keys() {
        let mut fields = fields.clone();
        for value in [
            Value::Null,
            json!(""),
            json!(0),
            json!(2.0),
            json!(["0.9"]),
            json!(true),
            json!([]),
            json!({}),
        ] {
            fields[name] = value;
            variants.push(fields.clone().into());
        }
        fields.remove(name);
        variants.push(fields.into());
    }
    variants
}

fn bodies(operation: &str) -> Vec<Value> {
    let draft = json!({"localAppIPAddress": "10.0.0.1", "recipientsList": [{"remoteAddress": "a", "communicationCategory": "basic"}]});
    match operation {
        "register" => vec![json!(application("etcs"))],
        "openSession" => vec![json!(session_request()), draft],
        "answerSession" => vec![
            json!(SessionAnswer::accept(address())),
            json!(SessionAnswer::reject()),
        ],
        "subscribeLocation" => vec![json!(subscription().parameters), json!({"period": 1})],
        "transition" => vec![json!({"domain": "abroad"})],
        "activateAlias" => vec![json!({"alias": "a", "takeOver": true})],
        "setTrainData" => vec![json!(train_data())],
        "logIn" => vec![json!(LoginRequest::new(
            "driver".parse().unwrap(),
            "secret"
        ))],
        _ => vec![Value::Null],
    }
}

async fn served_document(http: &mut Http) -> Value {
    let document = text(http.send("GET /obapp/openapi.json", None, "").await).await;
    assert!(document == obapp_api::openapi(Role::Onboard));
    serde_json::from_str(&document).unwrap()
}

fn resolve<'a>(document: &'a Value, item: &'a Value) -> &'a Value {
    item["$ref"]
        .as_str()
        .map_or(item, |reference| document.pointer(&reference[1..]).unwrap())
}

fn json_schema(holder: &Value) -> Option<Value> {
    holder["content"]["application/json"].get("schema").cloned()
}

async fn validate(document: &Value, pairs: &[(Value, Value)]) -> Vec<Vec<String>> {
    let input = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&input, json!([document, pairs]).to_string()).unwrap();
    let mut failures = Vec::new();
    // The distribution's package is invisible to a Python of the user's own, and the reverse.
    for python in ["/usr/bin/python3", "python3"] {
        let mut command = Command::new(python);
        match soon(command.args(["-c", VALIDATOR]).arg(input.path()).output()).await {
            Ok(output) if output.status.success() => {
                let problems: Vec<_> = serde_json::from_slice(&output.stdout).unwrap();
                assert_eq!(problems.len(), pairs.len());
                return problems;
            }
            failure => failures.push(failure),
        }
    }
    panic!("the validator, which needs python3-jsonschema, failed: {failures:?}");
}
