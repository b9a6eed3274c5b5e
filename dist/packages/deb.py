"""The Debian package. It installs the unit, and leaves starting it to whoever has written the config."""

import os
import tempfile
from pathlib import Path

from .binary import dotted, output
from .release import Compression, File, Files, Release

ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
CONFIG = "etc/tom/gateway.toml"


def make(release: Release) -> Path:
    architecture = ARCHITECTURES[release.machine]
    # To dpkg, a tilde marks a version that comes before the release.
    version = release.version.replace("-", "~")
    files = contents(release)
    files["DEBIAN/control"] = File.of(control(release, version, architecture, files))
    files["DEBIAN/conffiles"] = File.of(f"/{CONFIG}\n")
    for script in ("postinst", "prerm", "postrm"):
        files[f"DEBIAN/{script}"] = File(File.at(f"dist/debian/{script}").content, 0o755)
    path = release.out / f"{release.name}_{version}_{architecture}.deb"
    packing = ("-Zgzip", "-z1") if release.compression == Compression.LIGHT else ("-Zxz",)
    with tempfile.TemporaryDirectory() as scratch:
        write_tree(Path(scratch), files)
        env = {**os.environ, "SOURCE_DATE_EPOCH": str(release.time)}
        output("dpkg-deb", "--root-owner-group", *packing, "--build", scratch, path, env=env)
    return path


def contents(release: Release) -> Files:
    unit = File.at("config/tom.service").content.replace(b"/usr/local/bin/tom", b"/usr/bin/tom")
    return {
        "usr/bin/tom": release.binary,
        "lib/systemd/system/tom.service": File(unit),
        CONFIG: File.at("config/gateway.toml"),
        "usr/share/tom/gateway.schema.json": File.at("config/gateway.schema.json"),
        f"usr/share/doc/{release.name}/copyright": release.licences["LICENSE"],
        f"usr/share/doc/{release.name}/THIRD-PARTY-LICENSES": release.licences["THIRD-PARTY-LICENSES"],
        "usr/share/bash-completion/completions/tom": release.completions["bash"],
        "usr/share/zsh/vendor-completions/_tom": release.completions["zsh"],
        "usr/share/fish/vendor_completions.d/tom.fish": release.completions["fish"],
    }


def control(release: Release, version: str, architecture: str, files: Files) -> str:
    fields = {
        "Package": release.name,
        "Version": version,
        "Architecture": architecture,
        "Maintainer": os.environ.get("DEB_MAINTAINER", "The Tom contributors <tom@localhost>"),
        "Installed-Size": sum(len(file.content) for file in files.values()) // 1024,
        # The unit reloads with procps's `kill`.
        "Depends": f"libc6 (>= {dotted(release.glibc or ())}), procps",
        "Recommends": "ca-certificates",
        "Section": "httpd",
        "Priority": "optional",
        "Description": release.description,
    }
    return "".join(f"{name}: {value}\n" for name, value in fields.items())


def write_tree(root: Path, files: Files) -> None:
    for name, file in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(file.content)
        path.chmod(file.mode)
    for path in [root, *root.rglob("*")]:
        if path.is_dir():
            path.chmod(0o755)
