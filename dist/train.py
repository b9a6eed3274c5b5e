"""Gives an instrumented binary varied work, so that the compiler learns which of its paths are hot.

The binary plays every part: an origin that serves files, a gateway, and an edge that reaches that gateway over HTTP/2.
"""

import base64
import hmac
import json
import random
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

CLIENTS = 12
REQUESTS_EACH = 2500
SECRET = "not a secret: only for training runs"
ORIGIN = """
mergers.files = { endpoint = "GET /{*rest}", kind = "files", root = "files" }
mergers.taken = { endpoint = "POST /taken", kind = "jq", jq = "{sku: $request.body.sku}" }
"""
GATEWAY = """
upstreams.origin.host = "127.0.0.1:ORIGIN"
auth.users = { kind = "jwt", secret = "SECRET" }
defaults.adapter.upstream = "origin"

[mergers.proxy]
endpoint = "* /proxy/{name}"
kind = "only"
adapters.it.path = "/{name}"

[mergers.guarded]
route = '^/guarded/(?<name>[\\w.]+)$'
kind = "only"
auth = "users"
adapters.it = { path = "/{name}", headers = { x-user = "{jwt.sub}" } }

[mergers.cached]
endpoint = "GET /cached/{name}"
kind = "only"
adapters.it = { path = "/{name}", cache = "10m" }

[mergers.page]
route = '^/page/(?<size>\\d+)$'
adapters.one.path = "/{size}.json"
adapters.two.path = "/2.json?lang={query.lang}"
adapters.three = { path = "/5.json", deny = ["rows.note"], rename = { title = "heading" } }

[mergers.summary]
endpoint = "GET /summary"
kind = "merge"
adapters.one = { path = "/5.json", allow = ["title", "count"] }
adapters.two = { path = "/2.json", allow = ["rows.sku", "rows.stock"] }

[mergers.report]
endpoint = "GET /report"
kind = "jq"
jq = '{low: [.one.rows[] | select(.stock.left < 40) | {sku, name}], worth: (.two.rows | map(.price) | add)}'
adapters.one.path = "/5.json"
adapters.two.path = "/12.json"

[mergers.basket]
endpoint = "GET /basket"
adapters.list.path = "/5.json"
adapters.detail = { for_each = "list.rows", path = "/2.json?sku={item.sku}", into = "detail" }
"""
EDGE = """
server = { tls = { cert = "cert.pem", key = "key.pem" }, access_log = "json" }
upstreams.gateway = { host = "127.0.0.1:GATEWAY", http2 = true }
mergers.all = { route = '^/', kind = "only", adapters.it.upstream = "gateway" }
"""
BROWSER = {
    "User-Agent": "Mozilla/5.0 (Macintosh) Gecko/20100101 Firefox/140.0",
    "Accept": "*/*",
    "Accept-Language": "de,en;q=0.7",
    "Cookie": "basket=41; seen=yes",
}


@dataclass
class Work:
    weight: int
    target: str
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes | None = None
    status: int = 200


def catalogue(count: int) -> dict[str, object]:
    rng = random.Random(count)
    rows = [
        {
            "sku": rng.randrange(10**7),
            "name": rng.choice(["Teekanne, groß", "kettle with a long spout", 'a 12" tray']),
            "price": round(rng.uniform(1, 90), 2),
            "tags": rng.sample(["new", "sale", "steel", "clay"], 2),
            "stock": {"left": rng.randrange(100), "is_ordered": rng.random() < 0.5},
            "note": None,
        }
        for _ in range(count)
    ]
    return {"title": f"shelf of {count}", "count": count, "rows": rows}


def bearer(subject: str) -> str:
    def encode(data: bytes) -> bytes:
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    claims = json.dumps({"sub": subject, "exp": int(time.time()) + 3600}).encode()
    signed = encode(b'{"alg":"HS256"}') + b"." + encode(claims)
    return "Bearer " + (signed + b"." + encode(hmac.digest(SECRET.encode(), signed, "sha256"))).decode()


def works() -> list[Work]:
    return [
        Work(20, "/proxy/5.json"),
        Work(8, "/proxy/12.json", BROWSER),
        Work(1, "/proxy/3000.json"),
        Work(8, "/proxy/taken", {"Content-Type": "application/json"}, b'{"sku": 7, "count": 2}'),
        Work(6, "/guarded/5.json", {"Authorization": bearer("ada")}),
        Work(8, "/cached/5.json"),
        Work(14, "/page/12?lang=de"),
        Work(2, "/page/400?lang=en", BROWSER),
        Work(8, "/summary"),
        Work(8, "/report"),
        Work(4, "/basket"),
        Work(1, "/proxy/absent.json", status=404),
    ]


@contextmanager
def serve(binary: str, folder: Path, config: str) -> Iterator[int]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = int(probe.getsockname()[1])
    path = folder / f"{port}.toml"
    path.write_text(config)
    command = [binary, "serve", "--config", str(path), "--listen", str(port)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        while not is_listening(port):
            if process.poll() is not None:
                sys.exit(f"the binary did not take this config:\n{config}")
            time.sleep(0.02)
        yield port
    finally:
        # Only a process that ends in good order writes its profile.
        process.terminate()
        process.wait()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def browse(client: HTTPConnection, seed: int) -> None:
    rng = random.Random(seed)
    choices = works()
    with closing(client):
        for work in rng.choices(choices, [work.weight for work in choices], k=REQUESTS_EACH):
            client.request("POST" if work.body else "GET", work.target, work.body, work.headers)
            reply = client.getresponse()
            text = reply.read()
            if reply.status != work.status:
                raise RuntimeError(f"{work.target} gave {reply.status}: {text[:300]!r}")
            if rng.random() < 0.02:
                client.close()


def train(binary: str, folder: Path) -> None:
    (folder / "files").mkdir()
    for count in (2, 5, 12, 400, 3000):
        separators = (", ", ": ") if count == 12 else (",", ":")
        (folder / f"files/{count}.json").write_text(json.dumps(catalogue(count), separators=separators))
    request = "openssl req -x509 -newkey rsa:2048 -nodes -out cert.pem -keyout key.pem"
    names = "-subj /CN=localhost -addext subjectAltName=DNS:localhost"
    subprocess.run(f"{request} {names}".split(), cwd=folder, capture_output=True, check=True)
    trust = ssl.create_default_context(cafile=folder / "cert.pem")
    with ExitStack() as stack:
        origin = stack.enter_context(serve(binary, folder, ORIGIN))
        config = GATEWAY.replace("ORIGIN", str(origin)).replace("SECRET", SECRET)
        one_thread = stack.enter_context(serve(binary, folder, f"server.threads = 1\n{config}"))
        gateway = stack.enter_context(serve(binary, folder, config))
        edge = stack.enter_context(serve(binary, folder, EDGE.replace("GATEWAY", str(gateway))))
        clients: list[HTTPConnection] = []
        for _ in range(CLIENTS // 3):
            clients.append(HTTPConnection("127.0.0.1", one_thread))
            clients.append(HTTPConnection("127.0.0.1", gateway))
            clients.append(HTTPSConnection("localhost", edge, context=trust))
        with ThreadPoolExecutor(CLIENTS) as pool:
            list(pool.map(browse, clients, range(CLIENTS)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        train(str(Path(sys.argv[1]).resolve()), Path(scratch))
