"""The tarball, for any system."""

import hashlib
from pathlib import Path

from .release import File, Release, under


def make(release: Release) -> Path:
    files = {
        "tom": release.binary,
        **release.licences,
        "completions/tom.bash": release.completions["bash"],
        "completions/_tom": release.completions["zsh"],
        "completions/tom.fish": release.completions["fish"],
        "gateway.schema.json": File.at("config/gateway.schema.json"),
        "tom.service": File.at("config/tom.service"),
    }
    sums = (f"{hashlib.sha256(file.content).hexdigest()}  {name}\n" for name, file in files.items())
    files["SHA256SUMS"] = File.of("".join(sums))
    return release.write_tar(f"{release.stem}.tar.gz", under(release.stem, files))
