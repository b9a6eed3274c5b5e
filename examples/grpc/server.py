"""The service of teams.proto. It needs `pip install grpcio grpcio-tools`."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

messages, services = grpc.protos_and_services("teams.proto")


class Teams:
    def Get(self, asked: Any, call: Any) -> Any:  # noqa: N802
        if asked.id != 1:
            call.abort(grpc.StatusCode.NOT_FOUND, "no such team")
        return messages.Team(id=1, display_name="Reds", door_code="1234")


server = grpc.server(ThreadPoolExecutor(4))
services.add_TeamsServicer_to_server(Teams(), server)
server.add_insecure_port(f"127.0.0.1:{os.environ.get('TEAMS_PORT', 50051)}")
server.start()
server.wait_for_termination()
