"""`URL MODE [TOKEN]` lists a gateway's tools with the protocol's own client, calls each, and prints what it got."""

import asyncio
import json
import sys

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client


async def main(url: str, mode: str, token: str = "") -> None:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    async with (
        httpx2.AsyncClient(headers=headers, trust_env=False) as http,
        Client(streamable_http_client(url, http_client=http), mode=mode, read_timeout_seconds=30) as client,
    ):
        results = {}
        for tool in (await client.list_tools()).tools:
            result = await client.call_tool(tool.name, dict.fromkeys(tool.input_schema["required"], "7"))
            results[tool.name] = "error" if result.is_error else result.structured_content
        print(json.dumps({"revision": client.protocol_version, "results": results}))


asyncio.run(main(*sys.argv[1:]))
