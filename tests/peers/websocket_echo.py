"""Serves an echo on the given port, and talks to it through the gateway."""

import asyncio
import os
import signal
import sys

from websockets.asyncio.client import connect
from websockets.asyncio.server import ServerConnection, serve


async def echo(socket: ServerConnection) -> None:
    async for message in socket:
        await socket.send(message)


async def main(port: int, url: str, gateway: int) -> None:
    async with serve(echo, "127.0.0.1", port), connect(url, proxy=None) as client:
        messages: list[str | bytes] = ["héllo", bytes(range(256)) * 2000]
        for message in messages:
            await client.send(message)
            assert await client.recv() == message
        os.kill(gateway, signal.SIGTERM)
        await asyncio.sleep(0.5)
        await client.send("still here")
        assert await client.recv() == "still here"
    assert client.close_code == 1000


asyncio.run(asyncio.wait_for(main(int(sys.argv[1]), sys.argv[2], int(sys.argv[3])), 30))
