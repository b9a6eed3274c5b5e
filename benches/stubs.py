"""`tom stub` beside WireMock, whose jar `npm ci` installs."""

import json
from functools import partial

from rig import ROOT, Rig, fetch, free_port

WARM_UP_SECONDS = 20


def stubs(rig: Rig) -> None:
    jar = next(ROOT.glob("node_modules/wiremock/build/*.jar"))

    def command(server: str, count: int) -> tuple[list[str], int]:
        port, answer = free_port(), {"jsonBody": {"name": "tea"}, "headers": {"Content-Type": "application/json"}}
        mappings = [{"request": {"method": "GET", "url": f"/things/{n}"}, "response": answer} for n in range(count)]
        rig.write(f"{port}/mappings/all.json", json.dumps({"mappings": mappings}))
        program = [rig.binary, "stub"] if server == "tom" else ["java", "-jar", str(jar)]
        return [*program, "--bind-address", "127.0.0.1", "--port", str(port), "--root-dir", str(port)], port

    print("server    stubs   req/s  start ms  peak MB")
    with rig.run(*command("tom", 1)) as one, rig.run(*command("tom", 20_000)) as many:
        servers = {"1": one, "20000": many}
        loads = rig.compare({count: partial(rig.load, server, "/things/0") for count, server in servers.items()})
        for count, server in servers.items():
            assert json.loads(fetch(server.port, "/things/0")[1]) == {"name": "tea"}
            figures = f"{loads[count].per_second:7.0f} {server.start_seconds * 1e3:9.0f} {server.megabytes():8.1f}"
            print(f"tom      {count:>6} {figures}")
    with rig.run(*command("wiremock", 1)) as server:
        rig.load(server, "/things/0", seconds=WARM_UP_SECONDS)
        load = rig.compare({"": partial(rig.load, server, "/things/0")})[""]
        print(f"wiremock      1 {load.per_second:7.0f} {server.start_seconds * 1e3:9.0f} {server.megabytes():8.1f}")
