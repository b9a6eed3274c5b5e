"""What it costs to reach a fan-out of three 1 KB answers through another route."""

from rig import Rig, merger
from scale import cost

PATHS = ["/1k/a", "/1k/b", "/1k/c"]


def route_adapter(rig: Rig) -> None:
    with rig.upstream() as upstream:
        part = merger("part", upstream.port, PATHS, "internal = true")
        outer = '[mergers.x]\nendpoint = "GET /x"\nadapters.part = { kind = "route", path = "/part" }\n'
        cost(rig, "three 1 KB answers", {"direct": merger("x", upstream.port, PATHS), "through a route": part + outer})
