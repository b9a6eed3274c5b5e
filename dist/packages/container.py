"""The context for a container image, which `docker build -` takes as it is."""

from pathlib import Path

from .release import File, Release


def make(release: Release) -> Path:
    files = {
        "Dockerfile": File.at("dist/Dockerfile"),
        "tom": release.binary,
        "gateway.toml": File.at("config/gateway.toml"),
        **release.licences,
    }
    return release.write_tar(f"{release.stem}.container.tar.gz", files)
