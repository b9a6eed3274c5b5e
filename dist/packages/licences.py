"""The licences of the crates that are linked into the binary, taken from the crates' own files."""

import json
import re
from pathlib import Path
from typing import Any

from .binary import host_triple, output

LICENCE_FILE = re.compile(r"(un)?licen[cs]e|copying|copyright|notice", re.IGNORECASE)
RULE = "\n\n" + "=" * 80 + "\n"
OPENING = """Tom is built with Rust's standard library (MIT OR Apache-2.0), and with the crates below.
The list gives each crate's terms. The texts follow it, each once, under the crates that have it.

"""


def linked_crates() -> list[dict[str, Any]]:
    triple = host_triple()
    flags = ("--edges", "normal,no-proc-macro", "--prefix", "none", "--target", triple)
    linked = {tuple(line.split()[:2]) for line in output("cargo", "tree", "--locked", *flags).splitlines()}
    metadata = json.loads(output("cargo", "metadata", "--locked", "--format-version=1", "--filter-platform", triple))
    return [crate for crate in metadata["packages"] if crate["source"] and tuple(title(crate).split()) in linked]


def title(crate: dict[str, Any]) -> str:
    return f"{crate['name']} v{crate['version']}"


def texts(crate: dict[str, Any]) -> list[str]:
    """At any depth, since a crate may hold a C library with a licence of its own."""
    paths = sorted(Path(crate["manifest_path"]).parent.rglob("*"))
    files = [path for path in paths if LICENCE_FILE.match(path.name) and path.is_file() and path.suffix != ".rs"]
    return [file.read_text(encoding="utf-8", errors="replace").strip() for file in files]


def third_party() -> str:
    listing = []
    crates_by_text: dict[str, list[str]] = {}
    for crate in linked_crates():
        listing.append(f"{title(crate)}: {crate['license'] or 'see its text'}")
        own_texts = texts(crate)
        if not own_texts:
            authors = ", ".join(crate["authors"]) or "its authors"
            listing.append(f"    Copyright {authors}. The crate has no licence file; see {crate['repository']}")
        for text in dict.fromkeys(own_texts):
            crates_by_text.setdefault(text, []).append(title(crate))
    sections = [f"{', '.join(crates)}\n\n{text}" for text, crates in crates_by_text.items()]
    return RULE.join([OPENING + "\n".join(listing), *sections]) + "\n"
