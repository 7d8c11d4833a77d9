"""Puts real ids and names into Schemathesis's requests, so that they reach the handlers.

Each operation and its status go to the file `answered`.
"""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import requests
import schemathesis
import state
from schemathesis import Case, HookContext, Response
from schemathesis.core.failures import Failure
from schemathesis.openapi.checks import RejectedPositiveData
from state import tcms

UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
# What each operation acts on, or shows.
NEEDS: dict[str, Callable[[], str]] = {
    "answerSession": state.ringing_session,
    "logOut": state.login,
    **dict.fromkeys(["getSession", "closeSession", "listSessions"], state.open_session),
    **dict.fromkeys(["unsubscribe", "listSubscriptions"], state.subscription),
    **dict.fromkeys(
        ["deactivateAlias", "listAliases", "aliasesOf", "usersOf"], state.alias
    ),
}
# What must be undone after a success.
LEAVES = {
    "openSession": "v1.0/sessions/{id}",
    "subscribeLocation": "v1.0/notifications/{id}/channels",
    "logIn": "ext/v1/login/{id}",
}
NAMES = {
    "remoteId": state.REMOTE,
    "remoteAddress": state.REMOTE,
    "alias": state.ALIAS,
    "user": state.USER,
    "domain": "home",
    "couplingMode": "loose",
    "Last-Event-ID": "0",
    **state.DRIVER,
    **tcms.identity,
}
# Refusals that no schema can foresee, and that the document describes in words: a name that means
# nothing in this gateway's configuration or makes no SIP URI, and an event that was never sent.
BEYOND_SCHEMA = ("remoteId: ", "alias: ", "user: ", "mcId: ", "Last-Event-ID: ")

turns: Counter[tuple[str, bool]] = Counter()
made: dict[str, str] = {}


@schemathesis.hook
def before_call(_: HookContext, case: Case, kwargs: dict[str, Any]) -> None:
    """Of four valid requests, two get real ids and names, one real ids, and one nothing."""
    kwargs["hooks"] = {"response": leave_websocket}
    name, is_valid = operation(case), case.meta.generation.mode.is_positive
    turn = turns[name, is_valid] % 4
    turns[name, is_valid] += 1
    if name is None or is_valid and turn == 3:
        return
    if UUID.fullmatch(str(case.path_parameters.get("dynamicId"))):
        # Only a new registration is sure to have an event to send.
        case.path_parameters["dynamicId"] = (
            tcms.register() if name == "events" else tcms.binding()
        )
        if name in NEEDS and name not in made:
            made.clear()
            made[name] = NEEDS[name]()
        for key in ("sessionId", "subscriptionId"):
            if UUID.fullmatch(str(case.path_parameters.get(key))):
                case.path_parameters[key] = made[name]
    if is_valid:
        for part in (case.body, case.query, case.path_parameters, case.headers):
            make_real(part, NAMES if turn < 2 else {})


@schemathesis.hook
def after_call(_: HookContext, case: Case, response: Response) -> None:
    name = operation(case)
    with Path("answered").open("a") as answered:
        print(name, response.status_code, file=answered)
    if response.status_code >= 300 or case.method == "GET" and name != "events":
        return
    made.clear()
    if name in ("register", "deregister"):
        tcms.id = None
    elif name in LEAVES:
        tcms.ask("DELETE", LEAVES[name])


@schemathesis.hook
def filter_failure(
    _: HookContext, failure: Failure, _case: Case, response: Response
) -> bool:
    if isinstance(failure, RejectedPositiveData) and response.status_code == 400:
        return not response.json()["detail"].startswith(BEYOND_SCHEMA)
    return True


def leave_websocket(response: requests.Response, **_options: Any) -> None:
    """The connection no longer speaks HTTP, and must not carry the next request."""
    if response.status_code == 101:
        response.raw.connection.close()


def operation(case: Case) -> str | None:
    """`None` if the request has another method than its operation."""
    is_meant = case.method.upper() == case.operation.method.upper()
    return case.operation.definition.raw["operationId"] if is_meant else None


def make_real(part: Any, names: dict[str, str]) -> None:
    if isinstance(part, list):
        for item in part:
            make_real(item, names)
    elif hasattr(part, "items"):
        for key, value in list(part.items()):
            if key in names:
                part[key] = names[key]
            elif key in ("localAppIPAddress", "ipv6Addr", "ipv4Addr") and isinstance(
                value, str
            ):
                part[key] = tcms.facts["ipv6" if ":" in value else "ipv4"]
            else:
                make_real(value, names)
