//! The OpenAPI document.

use http::StatusCode;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa::openapi::{RefOr, Schema};

use crate::operation::{self, Operation};
use crate::{Alias, ApiError, DynamicId, Event, Role, SessionId, SubscriptionId, UserId, VERSION};

/// The OpenAPI 3.1 document of a gateway in `role`, as JSON text.
pub fn openapi(role: Role) -> String {
    let mut schemas = Schemas::new();
    collect::<Event>(&mut schemas);
    let mut document = json!({
        "openapi": "3.1.0",
        "info": {
            "title": "OBapp",
            "version": VERSION,
            "description": DESCRIPTION,
            "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"},
        },
        "security": [{"clientCertificate": []}],
        "components": {"securitySchemes": {"clientCertificate": {"type": "mutualTLS"}}},
    });
    for operation in operation::ALL {
        let (path, query) = operation
            .target
            .split_once('?')
            .unwrap_or((operation.target, ""));
        let method = operation.method.as_str().to_ascii_lowercase();
        document["paths"][format!("{}{path}", role.root())][method] =
            describe(operation, path, query, &mut schemas);
    }
    let components = &mut document["components"];
    for (status, meaning) in REFUSALS {
        components["responses"][refusal_name(status)] = json!({
            "description": meaning,
            "content": json_content(one::<ApiError>(&mut schemas)),
        });
    }
    for status in [429, 503] {
        components["responses"][refusal_name(status)]["headers"]["Retry-After"] =
            json!({"required": true, "schema": {"type": "integer", "minimum": 1}});
    }
    for (name, schema) in schemas {
        components["schemas"][name] = json!(schema);
    }
    add_rules(&mut components["schemas"]);
    document.sort_all_objects();
    format!("{document:#}\n")
}

pub(crate) type Schemas = Vec<(String, RefOr<Schema>)>;

pub(crate) fn collect<T: ToSchema>(schemas: &mut Schemas) {
    schemas.push((T::name().into_owned(), T::schema()));
    T::schemas(schemas);
}

pub(crate) fn one<T: ToSchema>(schemas: &mut Schemas) -> Value {
    match &*T::name() {
        "String" | "Value" => json!(T::schema()),
        name => {
            collect::<T>(schemas);
            json!({"$ref": format!("#/components/schemas/{name}")})
        }
    }
}

pub(crate) fn list<T: ToSchema>(schemas: &mut Schemas) -> Value {
    json!({"type": "array", "items": one::<T>(schemas)})
}

const DESCRIPTION: &str = "The interface between a railway application and its FRMCS gateway. \
    It follows UIC's public draft; conformance to FFFIS-7950 is not claimed. \
    Unknown fields are ignored, and enum values are read in any letter case.";

const REFUSALS: [(u16, &str); 9] = [
    (
        400,
        "The request cannot be read, or a value in it is wrong.",
    ),
    (401, "There is no such registration. Register again."),
    (403, "This application may not do that."),
    (404, "There is no such resource."),
    (408, "The body did not arrive in time."),
    (409, "The request does not fit the present state."),
    (413, "The body is over the size limit."),
    (429, "A limit is reached."),
    (503, "The gateway or the network cannot answer now."),
];

// RFC 6455 4.1
const HANDSHAKE: [(&str, &str); 4] = [
    ("Connection", "^Upgrade$"),
    ("Upgrade", "^websocket$"),
    ("Sec-WebSocket-Version", "^13$"),
    ("Sec-WebSocket-Key", "^[+/0-9A-Za-z]{21}[AQgw]==$"),
];

fn describe(operation: &Operation, path: &str, query: &str, schemas: &mut Schemas) -> Value {
    let mut parameters = parameters(path, "path", schemas);
    parameters.extend(self::parameters(query, "query", schemas));
    let mut responses = json!({});
    for (status, body) in operation.answers {
        let response = &mut responses[status.to_string()];
        response["description"] = json!(reason(*status));
        if let Some(body) = body {
            response["content"] = json_content(body(schemas));
        }
        if *status == 201 {
            response["headers"]["Location"] =
                json!({"required": true, "schema": {"type": "string"}});
        }
    }
    for (status, _) in REFUSALS {
        responses[status.to_string()] =
            json!({"$ref": format!("#/components/responses/{}", refusal_name(status))});
    }
    if operation.name == operation::EVENTS.name {
        responses["200"]["content"] = json!({"text/event-stream": {}});
        parameters.push(json!({
            "name": "Last-Event-ID",
            "in": "header",
            "description": "Resume after this event, which must have been sent; \
                0 means from the first. An empty value counts as none.",
            "schema": {"type": "string", "pattern": "^[0-9]*$"},
        }));
    }
    if operation.name == operation::WEBSOCKET.name {
        parameters.extend(HANDSHAKE.map(|(name, pattern)| {
            let schema = json!({"type": "string", "pattern": pattern});
            json!({"name": name, "in": "header", "required": true, "schema": schema})
        }));
    }
    let mut described = json!({
        "operationId": operation.name,
        "summary": operation.summary.trim(),
        "parameters": parameters,
        "responses": responses,
    });
    if let Some(body) = operation.body {
        described["requestBody"] =
            json!({"required": true, "content": json_content(body(schemas))});
    }
    described
}

fn parameters(template: &str, place: &str, schemas: &mut Schemas) -> Vec<Value> {
    let names = template.split(['{', '}']).skip(1).step_by(2);
    names
        .map(|name| {
            let schema = match name {
                "dynamicId" => one::<DynamicId>(schemas),
                "sessionId" => one::<SessionId>(schemas),
                "subscriptionId" => one::<SubscriptionId>(schemas),
                "alias" => one::<Alias>(schemas),
                "user" => {
                    json!({"allOf": [one::<UserId>(schemas)], "pattern": "^[Ss][Ii][Pp]:.+@.+$"})
                }
                _ => one::<String>(schemas),
            };
            json!({"name": name, "in": place, "required": true, "schema": schema})
        })
        .collect()
}

/// What the derived schemas cannot say.
fn add_rules(schemas: &mut Value) {
    let given = |field: &str| json!({"required": [field], "properties": {field: {"not": {"type": "null"}}}});
    let equal = |field: &str, value: Value| json!({"required": [field], "properties": {field: {"const": value}}});
    let listed_category = json!({
        "required": ["recipientsList"],
        "properties": {"recipientsList": {"type": "array", "items": given("communicationCategory")}},
    });
    schemas["SessionRequest"]["oneOf"] = json!([given("recipient"), given("recipientsList")]);
    schemas["SessionRequest"]["anyOf"] = json!([given("communicationCategory"), listed_category]);
    schemas["SessionAnswer"]["anyOf"] = json!([
        given("localAppIPAddress"),
        equal("appResponse", json!("rejected"))
    ]);
    schemas["LocationRequest"]["anyOf"] = json!([
        given("period"),
        given("distance"),
        equal("cellChange", json!(true))
    ]);
    let ours = json!({"pattern": format!("^[Vv]*{}$", VERSION.replace('.', r"\."))});
    schemas["RegisterRequest"]["properties"]["supportedVersionsList"]["anyOf"] =
        json!([{"maxItems": 0}, {"contains": ours}]);
    schemas["IpAddress"]["anyOf"] = json!([{"format": "ipv6"}, {"format": "ipv4"}]);
    // In each of these objects, one of the two keys excludes the other.
    for (name, first, second) in [
        ("IpAddress", "ipv6Addr", "ipv4Addr"),
        ("CommunicationCategory", "dataComm", "videoComm"),
    ] {
        let forms = &mut schemas[name]["oneOf"];
        forms[0]["properties"][second] = json!({"type": "null"});
        forms[1]["properties"][first] = json!({"type": "null"});
    }
}

fn json_content(schema: Value) -> Value {
    json!({"application/json": {"schema": schema}})
}

fn reason(status: u16) -> &'static str {
    let status = StatusCode::from_u16(status).ok();
    status
        .and_then(|status| status.canonical_reason())
        .unwrap_or_default()
}

fn refusal_name(status: u16) -> String {
    format!("Refused{status}")
}
