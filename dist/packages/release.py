"""What every package is made from."""

from __future__ import annotations

import gzip
import io
import os
import platform
import sys
import tarfile
import time
import tomllib
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from . import licences
from .binary import ROOT, Version, newest_glibc, output

MACHINES = {"x86_64": "x86_64", "aarch64": "aarch64", "arm64": "aarch64"}


class Compression(IntEnum):
    LIGHT = 1
    BEST = 9


@dataclass
class File:
    content: bytes
    mode: int = 0o644

    @staticmethod
    def at(path: str) -> File:
        return File((ROOT / path).read_bytes())

    @staticmethod
    def of(text: str) -> File:
        return File(text.encode())


Files = dict[str, File]


@dataclass
class Release:
    name: str
    version: str
    description: str
    licence: str
    system: str
    """`linux` or `darwin`."""
    machine: str
    """`x86_64` or `aarch64`."""
    glibc: Version | None
    binary: File
    licences: Files
    completions: Files
    """By the shell's name."""
    out: Path
    compression: Compression
    time: int
    """Of every file, so that SOURCE_DATE_EPOCH makes the same packages from the same binary."""

    @staticmethod
    def of(binary: Path, out: Path, compression: Compression) -> Release:
        binary = binary.resolve()
        crate = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
        said = output(binary, "--version").strip()
        if said.split()[:2] != ["tom", crate["version"]]:
            sys.exit(f"{binary} is `{said}`, but this is the source of tom {crate['version']}")
        if platform.machine() not in MACHINES:
            sys.exit(f"packages are made on x86-64 and arm64, not on {platform.machine()}")
        out.mkdir(parents=True, exist_ok=True)
        return Release(
            name=crate["name"],
            version=crate["version"],
            description=crate["description"],
            licence=crate["license"],
            system=platform.system().lower(),
            machine=MACHINES[platform.machine()],
            glibc=newest_glibc(binary),
            binary=File(binary.read_bytes(), 0o755),
            licences={"LICENSE": File.at("LICENSE"), "THIRD-PARTY-LICENSES": File.of(licences.third_party())},
            completions={shell: File.of(output(binary, "completions", shell)) for shell in ("bash", "zsh", "fish")},
            out=out.resolve(),
            compression=compression,
            time=int(os.environ.get("SOURCE_DATE_EPOCH", time.time())),
        )

    @property
    def stem(self) -> str:
        return f"{self.name}-{self.version}-{self.system}-{self.machine}"

    def write_tar(self, name: str, files: Files) -> Path:
        path = self.out / name
        with (
            gzip.GzipFile(path, "wb", self.compression, mtime=self.time) as packed,
            tarfile.open(fileobj=packed, mode="w") as archive,
        ):
            for member, file in files.items():
                entry = tarfile.TarInfo(member)
                entry.size = len(file.content)
                entry.mode = file.mode
                entry.mtime = self.time
                archive.addfile(entry, io.BytesIO(file.content))
        return path


def under(folder: str, files: Files) -> Files:
    return {f"{folder}/{name}": file for name, file in files.items()}
