//! The HTTP front end, with events as `text/event-stream`.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Query, RawPathParams, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Extension, Json, Router};
use bytes::Bytes;
use futures_util::stream;
use http::header::{ALLOW, CONTENT_TYPE, LOCATION, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use obapp_api::{ApiError, DynamicId, ErrorCause, Role};
use serde_json::{Map, Value};
use tokio::time::{Instant, timeout_at};

use super::admission::Peer;
use super::dispatch::{EventStream, unregistered};
use super::input::{self, Input, ill_formed, too_large};
use super::routes::{self, Action, ROUTES, Route};
use super::{MAX_MESSAGE, Shared, websocket};
use crate::beat;
use crate::control::api::{Command, Operation, Reply};

/// How much of a refused body is read and thrown away. Many clients cannot hear a refusal while
/// they are still sending.
const MAX_DISCARDED: usize = 16 << 20;
const SSE_HEADERS: [(&str, &str); 2] = [
    ("content-type", "text/event-stream"),
    ("cache-control", "no-store"),
];

pub(super) fn router(role: Role) -> Router {
    let root = role.root();
    let mut router = Router::new();
    for route in ROUTES {
        if let Ok(method) = MethodFilter::try_from(route.method.clone()) {
            let handler = move |Extension(call), request: Request| async move {
                handle(route, call, request.into_parts().0)
                    .await
                    .map_err(Refusal)
            };
            router = router.route(&format!("{root}{}", route.path), on(method, handler));
        }
    }
    router
        .method_not_allowed_fallback(async || Refusal(wrong_method()))
        .fallback(async move || {
            let detail = format!("there is no such route: {root}/openapi.json lists them");
            Refusal(ApiError::new(ErrorCause::NotFound, detail))
        })
}

/// Answers one request. `peer` is an error on a connection that is over a limit.
pub(super) async fn respond(
    shared: Arc<Shared>,
    peer: Result<Arc<Peer>, ApiError>,
    request: Request<Incoming>,
) -> Response {
    let (mut head, mut body) = request.into_parts();
    let resource = head.uri.path().to_owned();
    let wants_body = head.method != Method::HEAD;
    let deadline = Instant::now() + shared.limits.body_time;
    let mut response = match admit(&shared, peer, &mut body, deadline).await {
        Ok(call) => {
            head.extensions.insert(call);
            let router = TowerToHyperService::new(shared.router.clone());
            let Ok(response) = router.call(Request::from_parts(head, Body::empty())).await;
            response
        }
        Err(error) => {
            let _ = timeout_at(deadline, discard(body)).await;
            Refusal(error).into_response()
        }
    };
    if let Some(mut error) = response.extensions_mut().remove::<ApiError>() {
        tracing::debug!(?resource, cause = %error.cause, detail = ?error.detail, "refused a request");
        error.resource = resource;
        response = with_error_body(response, error);
    }
    if !wants_body {
        *response.body_mut() = Body::empty();
    }
    response
}

/// A request that is within the limits.
#[derive(Clone)]
struct Call {
    shared: Arc<Shared>,
    peer: Arc<Peer>,
    body: Bytes,
}

/// An error on its way out through the router. [`respond`] writes its body.
struct Refusal(ApiError);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        Extension(self.0).into_response()
    }
}

fn with_error_body(routed: Response, error: ApiError) -> Response {
    let status = StatusCode::from_u16(error.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let mut response = (status, Json(error)).into_response();
    let headers = response.headers_mut();
    if let Some(allowed) = routed.headers().get(ALLOW) {
        headers.insert(ALLOW, allowed.clone());
    }
    if matches!(
        status,
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
    ) {
        headers.insert(RETRY_AFTER, HeaderValue::from(1));
    }
    response
}

async fn admit(
    shared: &Arc<Shared>,
    peer: Result<Arc<Peer>, ApiError>,
    body: &mut Incoming,
    deadline: Instant,
) -> Result<Call, ApiError> {
    let peer = peer?;
    peer.admit_request()?;
    let body = timeout_at(deadline, read(body, &peer))
        .await
        .map_err(|_| {
            let detail = format!(
                "the body took longer than {:?}: send it at once",
                shared.limits.body_time
            );
            ApiError::new(ErrorCause::RequestTimeout, detail)
        })??;
    Ok(Call {
        shared: shared.clone(),
        peer,
        body,
    })
}

async fn read(body: &mut Incoming, peer: &Peer) -> Result<Bytes, ApiError> {
    let mut bytes = Vec::new();
    let mut held = peer.admit_bytes(0)?;
    while let Some(frame) = body.frame().await {
        let frame = frame
            .map_err(|error| ill_formed(format!("the body broke off ({error}): send all of it")))?;
        let chunk = frame.into_data().unwrap_or_default();
        if bytes.len() + chunk.len() > MAX_MESSAGE {
            return Err(too_large());
        }
        held.merge(peer.admit_bytes(chunk.len())?);
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.into())
}

async fn discard(mut body: Incoming) {
    let mut discarded = 0;
    while discarded < MAX_DISCARDED
        && let Some(Ok(frame)) = body.frame().await
    {
        discarded += frame.data_ref().map_or(0, Bytes::len);
    }
}

async fn handle(route: &Route, call: Call, mut head: Parts) -> Result<Response, ApiError> {
    let Call { shared, peer, body } = call;
    let input = arguments(route, &mut head, &body).await?;
    let (id, command) = match route.action {
        Action::Versions => return Ok(Json(routes::versions()).into_response()),
        Action::OpenApi => {
            return Ok((
                [(CONTENT_TYPE, "application/json")],
                obapp_api::openapi(shared.role),
            )
                .into_response());
        }
        Action::Ping => return Ok(StatusCode::NO_CONTENT.into_response()),
        Action::WebSocket => return websocket::upgrade(shared, peer, head),
        Action::Events if head.method == Method::HEAD => {
            // It must not replace the stream that the application is reading.
            let command = Command::Bound(dynamic_id(&input)?, Operation::Keepalive);
            shared.dispatcher.ask(&peer.names, command).await?;
            return Ok(SSE_HEADERS.into_response());
        }
        Action::Events => {
            let (id, last) = (dynamic_id(&input)?, last_event(&head.headers)?);
            let stream = shared.dispatcher.open_stream(&peer.names, id, last).await?;
            return Ok((SSE_HEADERS, sse_body(stream, shared.limits.ping_interval)).into_response());
        }
        Action::Register => (None, Command::Register(routes::registration(&input)?)),
        Action::Bound(operation) => {
            let id = dynamic_id(&input)?;
            (Some(id), Command::Bound(id, operation(&input)?))
        }
    };
    let goes_on = matches!(command, Command::Bound(_, Operation::Transition(_)));
    let reply = shared.dispatcher.ask(&peer.names, command).await?;
    let location =
        created(&reply, id).map(|path| [(LOCATION, format!("{}/v1.0/{path}", shared.role.root()))]);
    Ok(match routes::render(&reply) {
        (_, None) if goes_on => StatusCode::ACCEPTED.into_response(),
        (status, None) => status.into_response(),
        (status, Some(body)) => (status, location, Json(body)).into_response(),
    })
}

/// The path wins over the body or the query, so neither can name another binding or session.
async fn arguments(route: &Route, head: &mut Parts, body: &[u8]) -> Result<Input, ApiError> {
    let mut fields = if matches!(route.method, Method::POST | Method::PUT) {
        input::object(body)?
    } else {
        let Query(query) = Query::<HashMap<String, String>>::try_from_uri(&head.uri)
            .map_err(|_| ill_formed("the query cannot be read: percent-encode its values"))?;
        query
            .into_iter()
            .map(|(name, value)| (name, Value::from(value)))
            .collect::<Map<_, _>>()
    };
    let path = RawPathParams::from_request_parts(head, &())
        .await
        .map_err(|_| ill_formed("the path cannot be read: percent-encode it as UTF-8"))?;
    fields.extend(
        path.iter()
            .map(|(name, value)| (name.to_owned(), value.into())),
    );
    Ok(Input::new(fields))
}

fn dynamic_id(input: &Input) -> Result<DynamicId, ApiError> {
    input
        .parameter("dynamicId")
        .map_err(|_| unregistered("dynamicId is not one that the gateway gave"))
}

fn last_event(headers: &HeaderMap) -> Result<Option<u64>, ApiError> {
    let Some(header) = headers
        .get("last-event-id")
        .filter(|header| !header.is_empty())
    else {
        return Ok(None);
    };
    match header.to_str().map(str::parse) {
        Ok(Ok(id)) if !header.as_bytes().starts_with(b"+") => Ok(Some(id)),
        _ => Err(ill_formed(
            "Last-Event-ID: give the id of the last event that was received",
        )),
    }
}

/// The path of what a reply created.
fn created(reply: &Reply, binding: Option<DynamicId>) -> Option<String> {
    Some(match reply {
        Reply::Registered(registration) => format!("registrations/{}", registration.dynamic_id),
        Reply::SessionReceipt(receipt) => format!("sessions/{}/{}", binding?, receipt.session_id),
        Reply::Subscribed(id) => format!("notifications/{}/channels/{id}", binding?),
        _ => return None,
    })
}

fn sse_body(stream: EventStream, quiet: Duration) -> Body {
    Body::from_stream(stream::unfold(stream, move |mut stream| async move {
        let text = match timeout_at(beat::next(quiet).into(), stream.reader.next()).await {
            Ok(next) => {
                let (id, event) = next?;
                let (name, payload) = (&event.name, &event.payload);
                format!("id: {id}\nevent: {name}\ndata: {{\"{name}\":{payload}}}\n\n")
            }
            Err(_) => ": keep-alive\n\n".to_owned(),
        };
        Some((Ok::<_, Infallible>(text), stream))
    }))
}

fn wrong_method() -> ApiError {
    ApiError::new(
        ErrorCause::MethodNotAllowed,
        "this route does not take that method: use one in the Allow header",
    )
}
