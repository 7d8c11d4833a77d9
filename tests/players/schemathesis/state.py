"""Brings about the state that an operation needs, as the lab's TCMS, from the lab's directory."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import requests

PATIENCE = 60
LAB = json.loads(Path("lab.json").read_text())
ALIAS = "test.generated"
USER = "sip:tcms-1@home.example"
REMOTE = "tcms-ground"
DRIVER = {
    "mcId": "driver-1@home.example",
    "password": Path("secrets/driver-1").read_text(),
}


class Application:
    def __init__(self, name: str) -> None:
        self.facts = LAB["apps"][name]
        self.identity = {key: self.facts[key] for key in ("appCategory", "staticId")}
        self.http = requests.Session()
        self.http.verify = LAB["ca"]
        self.http.cert = (self.facts["cert"], self.facts["key"])
        self.id: str | None = None

    def ask(self, method: str, path: str, **options: Any) -> requests.Response:
        """`{id}` in the path stands for the binding."""
        if "{id}" in path:
            path = path.format(id=self.binding())
        url = f"{LAB['obapp']}/obapp/{path}"
        response = self.http.request(method, url, timeout=PATIENCE, **options)
        response.raise_for_status()
        return response

    def register(self) -> str:
        self.id = None
        return self.ask("POST", "v1.0/registrations", json=self.identity).json()[
            "dynamicId"
        ]

    def binding(self) -> str:
        """One that has service. The test's long stream grace keeps it without a stream."""
        if self.id is None:
            self.id = self.register()
            with self.ask(
                "GET", "v1.0/notifications/{id}/events", stream=True
            ) as stream:
                next(
                    line for line in stream.iter_lines(None) if b'"fsdAVL":true' in line
                )
        return self.id

    def call(self, remote: str) -> str:
        """In place of any other session."""
        self.ask("DELETE", "v1.0/sessions/{id}")
        body = {
            "localAppIPAddress": self.facts["ipv6"],
            "communicationCategory": "basic",
            "recipient": {"remoteId": remote},
        }
        return self.ask("POST", "v1.0/sessions/{id}", json=body).json()["sessionId"]


tcms, ato = Application("tcms"), Application("ato")


def until(probe: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return found


def open_session() -> str:
    session = tcms.call(REMOTE)
    until(
        lambda: "nextHopIPAddress"
        in tcms.ask("GET", "v1.0/sessions/{id}/" + session).json()
    )
    return session


def ringing_session() -> str:
    tcms.ask("DELETE", "v1.0/sessions/{id}")
    ato.call(USER)
    return until(lambda: tcms.ask("GET", "v1.0/sessions/{id}").json())[0]


def subscription() -> str:
    path = "v1.0/notifications/{id}/channels"
    tcms.ask("DELETE", path)
    return tcms.ask("POST", f"{path}/location", json={"distance": 1}).json()[
        "subscriptionId"
    ]


def alias() -> str:
    return tcms.ask("POST", "ext/v1/aliases/{id}", json={"alias": ALIAS}).json()[
        "alias"
    ]


def login() -> str:
    return tcms.ask("POST", "ext/v1/login/{id}", json=DRIVER).json()["userId"]
