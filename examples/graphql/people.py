"""A small GraphQL service. It needs `pip install graphql-core`."""

import json
import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import graphql

SCHEMA = graphql.build_schema("""
    type User { id: Int!  name: String!  teamId: ID!  mood: String }
    type Query { user(id: Int!): User  users(ids: [Int!]!): [User!]! }
    type Mutation { rename(name: String!, loudly: Boolean = false): String }
""")


def mood(_: Any) -> str:
    raise ValueError("moods are not known today")


def user(_: Any, id: int) -> dict[str, Any]:
    return {"id": id, "name": f"user {id}", "teamId": 1, "mood": mood}


ROOT = {
    "user": user,
    "users": lambda info, ids: [user(info, one) for one in ids],
    "rename": lambda _, name, loudly: name.upper() if loudly else name,
}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        result = graphql.graphql_sync(
            SCHEMA, asked["query"], ROOT, None, asked.get("variables"), asked.get("operationName")
        )
        body = json.dumps(result.formatted).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", int(os.environ.get("PEOPLE_PORT", 4000))), Handler).serve_forever()
