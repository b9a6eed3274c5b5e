"""The instructions that a request takes outside the kernel. Unlike a time, the count repeats from run to run."""

import re
import subprocess

from race import tom_config
from rig import Rig, free_port

WORKS = ("pass", "cached", "fan3", "pick", "jq", "join")
FEW, MANY = 500, 2500


def instructions(rig: Rig, config: str, requests: int) -> int:
    port = free_port()
    log = rig.folder / "valgrind.log"
    counter = ["valgrind", "--tool=callgrind", f"--log-file={log}", "--callgrind-out-file=/dev/null"]
    serve = [rig.binary, "serve", "--config", rig.write("counted.toml", config), "--listen", str(port)]
    with rig.run([*counter, *serve], port) as server:
        load = ["h2load", "--h1", "-c16", f"-n{requests}", f"http://127.0.0.1:{port}/x"]
        report = subprocess.run(load, capture_output=True, text=True, check=True).stdout
        assert f" {requests} 2xx" in report, report
        server.process.terminate()
        server.process.wait()
    return int(re.findall(r"Collected : (\d+)", log.read_text())[-1])


def count(rig: Rig) -> None:
    with rig.upstream() as upstream:
        for work in WORKS:
            config = tom_config(work, upstream.port)
            # The difference of two runs leaves the start out.
            more = instructions(rig, config, MANY) - instructions(rig, config, FEW)
            print(f"{work:6} {more // (MANY - FEW):9,}", flush=True)
