"""The npm package. Its `bin` is the binary itself, so no wrapper stands in the way of signals or the exit status."""

import json
from pathlib import Path

from .release import File, Release, under

CPUS = {"x86_64": "x64", "aarch64": "arm64"}


def make(release: Release) -> Path:
    manifest = {
        "name": release.name,
        "version": release.version,
        "description": release.description,
        "license": release.licence,
        "bin": {"tom": "bin/tom"},
        "os": [release.system],
        "cpu": [CPUS[release.machine]],
        "preferUnplugged": True,
    }
    if release.glibc:
        manifest["libc"] = ["glibc"]
    files = {
        "package.json": File.of(json.dumps(manifest, indent=2) + "\n"),
        "bin/tom": release.binary,
        "gateway.schema.json": File.at("config/gateway.schema.json"),
        **release.licences,
    }
    return release.write_tar(f"{release.stem}.npm.tgz", under("package", files))
