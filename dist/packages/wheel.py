"""The wheel. The binary is its one script, so no Python runs."""

import base64
import hashlib
import stat
import time
import zipfile
from pathlib import Path

from .release import File, Release, under

# The oldest systems that Rust builds for.
MACOS_TAGS = {"aarch64": "macosx_11_0_arm64", "x86_64": "macosx_10_12_x86_64"}
YEAR_1980 = 315_532_800


def make(release: Release) -> Path:
    stem = f"{release.name.replace('-', '_')}-{release.version.replace('-', '')}"
    tag = f"py3-none-{platform_tag(release)}"
    files = {
        f"{stem}.data/scripts/tom": release.binary,
        **under(f"{stem}.dist-info/licenses", release.licences),
        f"{stem}.dist-info/METADATA": File.of(metadata(release)),
        f"{stem}.dist-info/WHEEL": File.of(f"Wheel-Version: 1.0\nGenerator: tom\nRoot-Is-Purelib: false\nTag: {tag}\n"),
    }
    record = f"{stem}.dist-info/RECORD"
    files[record] = File.of("".join(record_line(name, file) for name, file in files.items()) + f"{record},,\n")
    path = release.out / f"{stem}-{tag}.whl"
    with zipfile.ZipFile(path, "w") as archive:
        for name, file in files.items():
            entry = zipfile.ZipInfo(name, time.gmtime(max(release.time, YEAR_1980))[:6])
            entry.external_attr = (stat.S_IFREG | file.mode) << 16
            archive.writestr(entry, file.content, zipfile.ZIP_DEFLATED, release.compression)
    return path


def platform_tag(release: Release) -> str:
    if release.glibc:
        return f"manylinux_{release.glibc[0]}_{release.glibc[1]}_{release.machine}"
    return MACOS_TAGS[release.machine]


def metadata(release: Release) -> str:
    lines = [
        "Metadata-Version: 2.4",
        f"Name: {release.name}",
        f"Version: {release.version}",
        f"Summary: {release.description}",
        f"License-Expression: {release.licence}",
        *(f"License-File: {name}" for name in release.licences),
    ]
    return "\n".join(lines) + "\n"


def record_line(name: str, file: File) -> str:
    digest = base64.urlsafe_b64encode(hashlib.sha256(file.content).digest()).rstrip(b"=").decode()
    return f"{name},sha256={digest},{len(file.content)}\n"
