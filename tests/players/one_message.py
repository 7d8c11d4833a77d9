"""Sends a file as one WebSocket message, with the certificate of TCMS, and prints the answer.

It goes in fragments, none of which is too large by itself.
Usage: one_message.py LAB.JSON FILE
"""

import asyncio
import contextlib
import json
import os
import ssl
import sys
from collections.abc import AsyncIterator
from pathlib import Path

import websockets

PATIENCE = 60
FRAGMENT = 16 * 1024


async def fragments(file: Path) -> AsyncIterator[str]:
    with file.open() as text:
        while fragment := text.read(FRAGMENT):
            yield fragment
            # Lets the answer be read, which may come long before the end.
            await asyncio.sleep(0)


async def main(description: Path, file: Path) -> None:
    lab = json.loads(description.read_text())
    tls = ssl.create_default_context(cafile=lab["ca"])
    tls.load_cert_chain(lab["apps"]["tcms"]["cert"], lab["apps"]["tcms"]["key"])
    url = lab["obapp"].replace("https", "wss") + "/obapp/v1.0/ws"
    async with websockets.connect(url, ssl=tls, open_timeout=PATIENCE) as socket:
        with contextlib.suppress(websockets.WebSocketException):
            await socket.send(fragments(file))
        print(await asyncio.wait_for(socket.recv(), PATIENCE))


if __name__ == "__main__":
    # Newer versions of the library would use the machine's proxy.
    os.environ["no_proxy"] = "*"
    asyncio.run(main(Path(sys.argv[1]), Path(sys.argv[2])))
