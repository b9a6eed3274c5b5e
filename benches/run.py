"""End-to-end benchmarks, for Linux with two cores or more. docs/performance.md says what they need."""

import argparse
import resource
from pathlib import Path

from count import count
from faults import faults
from files import files
from nesting import route_adapter, tool_call
from overload import overload
from protocols import protocols
from race import race
from rig import ROOT, Rig
from scale import pages, scale
from sessions import sessions
from state import state
from stubs import stubs
from tooling import tooling
from writes import checkouts, growth, stored_keys

RUNS = (
    race,
    count,
    scale,
    pages,
    files,
    faults,
    overload,
    checkouts,
    stored_keys,
    growth,
    stubs,
    state,
    sessions,
    protocols,
    tooling,
)
NESTED = (route_adapter, tool_call)
BENCHMARKS = {run.__name__: run for run in (*RUNS, *NESTED)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("benchmark", choices=BENCHMARKS)
parser.add_argument("--tom", type=Path, default=ROOT / "target/release/tom")
parser.add_argument("--seconds", type=int, default=1, help="for each lap")
parser.add_argument("--rounds", type=int, default=15)
parser.add_argument("--threads", type=int, default=1, help="the cores that each contender gets")
arguments = parser.parse_args()

_, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
BENCHMARKS[arguments.benchmark](Rig(arguments.tom, arguments.seconds, arguments.rounds, arguments.threads))
