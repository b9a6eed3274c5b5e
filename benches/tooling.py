"""The time and memory of `tom check` and `tom test` on large inputs."""

import json
import os
import subprocess
import time

from rig import Rig


def timed(rig: Rig, title: str, *arguments: str) -> None:
    began = time.monotonic()
    # A child's peak counts from the fork, so it is at least this script's own size.
    process = subprocess.Popen([rig.binary, *arguments], cwd=rig.folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, title
    print(f"{title}: {time.monotonic() - began:.2f} s, {usage.ru_maxrss / 1024:.0f} MB")


def spec(count: int) -> str:
    """Each operation has a schema of its own, which refers to the next."""

    def reference(number: int) -> dict[str, str]:
        return {"$ref": f"#/components/schemas/Thing{number % count}"}

    fields = {
        f"field_{n}": {"type": "string", "description": f"What field {n} of this thing holds."} for n in range(58)
    }
    schemas = {
        f"Thing{n}": {"type": "object", "properties": {**fields, "next": reference(n + 1)}} for n in range(count)
    }
    answers = ({"200": {"content": {"application/json": {"schema": reference(n)}}}} for n in range(count))
    paths = {f"/things{n}/{{id}}": {"get": {"responses": answer}} for n, answer in enumerate(answers)}
    return json.dumps({"openapi": "3.0.3", "paths": paths, "components": {"schemas": schemas}})


def endpoint(number: int) -> str:
    adapter = f'{{ upstream = "u", path = "/things{number}/{{id}}", deny = "next.field_1" }}'
    return f'[mergers.m{number}]\nendpoint = "GET /m{number}/{{id}}"\nadapters.a = {adapter}\n'


def tooling(rig: Rig) -> None:
    for file in range(500):
        rig.write(f"routes/{file}.toml", "".join(endpoint(file * 10 + n) for n in range(10)))
    many = rig.write("many.toml", 'include = "routes/*.toml"\nupstreams.u.host = "localhost:1"')
    timed(rig, "check of 5,000 endpoints in 500 files", "check", "--strict", "--config", many)

    upstream = 'upstreams.u = { host = "localhost:1", openapi = "spec.json" }\n'
    rig.write("gateway.toml", upstream + "".join(map(endpoint, range(1000))))
    given = "given.a.json = { next.field_1 = 1 }\nexpect.json = { a.next = {} }\n"
    rig.write(
        "gateway.test.toml", "".join(f'[[test]]\nname = "{n}"\nrequest.path = "/m{n}/1"\n{given}' for n in range(1000))
    )
    timed(rig, "1,000 tests", "test")

    size = os.path.getsize(rig.write("spec.json", spec(2000)))
    timed(rig, f"check of 1,000 adapters against a spec of {size / 1e6:.1f} MB", "check", "--strict")
