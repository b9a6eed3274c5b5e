"""Building the binary, and reading what it needs of a system."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
OLDEST_GLIBC = (2, 28)

Version = tuple[int, ...]


def output(*command: str | Path, env: dict[str, str] | None = None) -> str:
    """Runs in the repository's root, and ends this program if the command fails."""
    try:
        return subprocess.run(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"cannot run {command[0]}: {error}")


def dotted(version: Version) -> str:
    return ".".join(map(str, version))


def host_triple() -> str:
    return output("rustc", "--print", "host-tuple").strip()


def newest_glibc(binary: Path) -> Version | None:
    """The newest version of a glibc symbol that it uses, which is the oldest glibc that runs it. None on macOS."""
    if platform.system() != "Linux":
        return None
    versions = re.findall(r"GLIBC_(\d+(?:\.\d+)+)", output("objdump", "--private-headers", binary))
    if not versions:
        sys.exit(f"{binary} is not linked with glibc, which the packages' names would claim")
    return max(tuple(map(int, version.split("."))) for version in versions)


def build() -> Path:
    """Makes the profile-guided build. On Linux it is linked by Zig, which has the symbols of old glibcs."""
    env = dict(os.environ)
    if (ROOT / ".git").exists():
        env["TOM_COMMIT"] = output("git", "describe", "--always", "--dirty", "--abbrev=10", "--exclude=*").strip()
    target = host_triple()
    if platform.system() == "Linux":
        target += f".{dotted(OLDEST_GLIBC)}"
        tools = install_zigbuild()
        env["PATH"] += f"{os.pathsep}{tools}"
        env["CARGO_ZIGBUILD_PYTHON_PATH"] = str(tools / "python")
    binary = ROOT / output(ROOT / "dist/optimise", "--target", target, env=env).splitlines()[-1]
    glibc = newest_glibc(binary)
    if glibc and glibc > OLDEST_GLIBC:
        sys.exit(f"{binary} needs glibc {dotted(glibc)}, and is meant to run on {dotted(OLDEST_GLIBC)}")
    return binary


def install_zigbuild() -> Path:
    venv = ROOT / "target/zigbuild"
    output(sys.executable, "-m", "venv", venv)
    output(venv / "bin/pip", "install", "--quiet", "--disable-pip-version-check", "-r", "dist/requirements.txt")
    return venv / "bin"
