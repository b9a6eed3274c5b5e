"""A fan-out of three 1 KB answers over REST, GraphQL and gRPC. nginx plays each kind of upstream."""

import json
import struct
from typing import Any

from rig import LOAD_CORE, Rig, document
from scale import cost

PROTO = """syntax = "proto3";
message Buyer { string name = 1; string site = 2; }
message Order {
  int32 id = 1; string summary = 2; double total = 3; bool paid = 4;
  repeated string labels = 5; Buyer buyer = 6; string placed = 7;
}
message Account { int32 id = 1; string name = 2; repeated Order orders = 3; }
service Accounts { rpc Get(Account) returns (Account); }
"""


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number: int, value: Any) -> bytes:
    """Protobuf's encoding, in which a dict's members are numbered in order."""
    if isinstance(value, list):
        return b"".join(field(number, element) for element in value)
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    if isinstance(value, float):
        return varint(number << 3 | 1) + struct.pack("<d", value)
    content = message(value) if isinstance(value, dict) else value.encode()
    return varint(number << 3 | 2) + varint(len(content)) + content


def message(members: dict[str, Any]) -> bytes:
    return b"".join(field(number, value) for number, value in enumerate(members.values(), 1) if value is not None)


def protocols(rig: Rig) -> None:
    data = document("a", 1000)
    rig.write("rest", json.dumps(data, separators=(",", ":")))
    rig.write("graphql", json.dumps({"data": data}, separators=(",", ":")))
    rig.write("accounts.proto", PROTO)
    (rig.folder / "grpc").write_bytes(struct.pack(">BI", 0, len(message(data))) + message(data))
    # nginx refuses a POST for a file, so that refusal is answered with the file.
    files = """error_page 405 =200 $uri;
        location = /grpc { types {} default_type application/grpc; add_trailer grpc-status 0 always; }"""
    with rig.nginx("", files, LOAD_CORE) as plain, rig.nginx("", files, LOAD_CORE, listen="http2") as http2:

        def fan(upstream: str, keys: str) -> str:
            adapters = "".join(f'adapters.{name} = {{ upstream = "u", {keys} }}\n' for name in "abc")
            return f'upstreams.u = {{ {upstream} }}\n[mergers.x]\nendpoint = "GET /x"\n{adapters}'

        host, query = f'host = "127.0.0.1:{plain.port}"', 'query = "query($id: Int!) { a(id: $id) { id } }"'
        grpc = 'kind = "grpc", rpc = "Accounts/Get", path = "/grpc", message.id = 1, read = true'
        configs = {
            "REST": fan(host, 'path = "/rest"'),
            "GraphQL": fan(host, f'kind = "graphql", {query}, variables.id = 1'),
            "gRPC": fan(f'host = "127.0.0.1:{http2.port}", proto = "accounts.proto"', grpc),
        }
        cost(rig, "three 1 KB answers", configs)
