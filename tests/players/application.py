"""Plays two applications over WebSocket, on the lab's host tcms.

TCMS keeps a session open while ATO sends all that is malformed.
Usage: application.py LAB.JSON
"""

import asyncio
import contextlib
import itertools
import json
import logging
import os
import ssl
import sys
from pathlib import Path

import websockets

PATIENCE = 60
ECHO_PORT = 7913
# The gateway cuts a silent connection in place of the third ping, unless it has had a pong.
PINGS_THAT_NEED_A_PONG = 3

# Masked with zeros, where they are masked at all.
BROKEN_FRAMES = [
    ("no mask", b"\x81\x02{}", 1002),
    ("a reserved opcode", b"\x83\x80\0\0\0\0", 1002),
    ("a reserved bit", b"\xa1\x82\0\0\0\0{}", 1002),
    ("a continuation of nothing", b"\x80\x82\0\0\0\0{}", 1002),
    ("a fragmented ping", b"\x09\x80\0\0\0\0", 1002),
    ("text that is not UTF-8", b"\x81\x82\0\0\0\0\xc3\x28", 1007),
    ("a terabyte", b"\x81\xff" + (1 << 40).to_bytes(8, "big") + b"\0\0\0\0", 1009),
]
MALFORMED_MESSAGES = [
    ("{", 400),
    ("[]", 400),
    ("[" * 10_000, 400),
    (b"binary", 400),
    ('{"id": 1, "method": "keepalive"}', 400),
    ('{"jsonrpc": "2.0", "id": 1, "method": "openSession", "params": {}}', 400),
    ('{"jsonrpc": "2.0", "id": 1, "method": "derail"}', 404),
]


class PingCounter(logging.Handler):
    """The library answers pings by itself, and tells only its log."""

    def __init__(self):
        super().__init__()
        self.pings = 0

    def emit(self, record):
        self.pings += record.getMessage().startswith("< PING")


class Application:
    def __init__(self, socket):
        self.socket = socket
        self.ids = itertools.count(1)
        self.unread = []

    async def receive(self, wanted):
        """Uses up the first message that is wanted. Others stay for later."""
        while not any(map(wanted, self.unread)):
            self.unread.append(json.loads(await in_time(self.socket.recv())))
        message = next(filter(wanted, self.unread))
        self.unread.remove(message)
        return message

    async def call(self, method, **params):
        number = next(self.ids)
        request = {"jsonrpc": "2.0", "id": number, "method": method, "params": params}
        await self.socket.send(json.dumps(request))
        response = await self.receive(lambda message: message.get("id") == number)
        assert "result" in response, response
        return response["result"]

    async def event(self, name):
        message = await self.receive(lambda message: message.get("method") == name)
        return message["params"]


def in_time(awaitable):
    return asyncio.wait_for(awaitable, PATIENCE)


@contextlib.asynccontextmanager
async def bound(lab, name):
    own = lab["apps"][name]
    tls = ssl.create_default_context(cafile=lab["ca"])
    tls.load_cert_chain(own["cert"], own["key"])
    async with websockets.connect(
        lab["obapp"].replace("https", "wss") + "/obapp/v1.0/ws",
        ssl=tls,
        ping_interval=None,
        open_timeout=PATIENCE,
        logger=logging.getLogger(name),
    ) as socket:
        application = Application(socket)
        await application.call(
            "register", appCategory=own["appCategory"], staticId=own["staticId"]
        )
        while not (await application.event("fsdAvlNotif"))["fsdAVL"]:
            pass
        yield application


async def echo(address):
    reader, writer = await in_time(asyncio.open_connection(address, ECHO_PORT))
    data = os.urandom(50_000)
    writer.write(data)
    assert await in_time(reader.readexactly(len(data))) == data
    writer.close()


async def misbehave(lab):
    async with bound(lab, "ato") as ato:
        for message, code in MALFORMED_MESSAGES:
            await ato.socket.send(message)
            refusal = await ato.receive(lambda message: "error" in message)
            assert refusal["error"]["code"] == code, (message[:80], refusal)
            assert refusal["error"]["data"]["detail"], refusal
        assert await ato.call("listSessions") == []

    for fault, frame, code in BROKEN_FRAMES:
        async with bound(lab, "ato") as ato:
            ato.socket.transport.write(frame)
            await in_time(ato.socket.wait_closed())
            assert ato.socket.close_code == code, (fault, ato.socket.close_code)


async def await_pings(counter, count):
    enough = counter.pings + count
    while counter.pings < enough:
        await asyncio.sleep(0.1)


async def main(lab):
    counter = PingCounter()
    logging.getLogger("tcms").addHandler(counter)
    logging.getLogger("tcms").setLevel(logging.DEBUG)

    async with bound(lab, "tcms") as tcms:
        receipt = await tcms.call(
            "openSession",
            localAppIPAddress=lab["apps"]["tcms"]["ipv6"],
            communicationCategory="basic",
            recipient={"remoteId": lab["remotes"]["tcms-ground"]["remoteId"]},
        )
        session = (await tcms.event("openSessionFinalAnswerNotif"))["success"]
        assert session["sessionId"] == receipt["sessionId"]
        ground = session["destApplicationIPAddress"]["ipv6Addr"]
        await echo(ground)
        await in_time(await tcms.socket.ping(b"are you there"))

        await misbehave(lab)
        await in_time(await_pings(counter, PINGS_THAT_NEED_A_PONG))

        await echo(ground)
        assert await tcms.call("listSessions") == [session["sessionId"]]
        await tcms.call("closeSession", sessionId=session["sessionId"])
        await tcms.call("deregister")
        assert tcms.unread == []
    print("every step held")


if __name__ == "__main__":
    # Newer versions of the library would use the machine's proxy.
    os.environ["no_proxy"] = "*"
    asyncio.run(main(json.loads(Path(sys.argv[1]).read_text())))
