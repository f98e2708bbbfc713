"""Builds the Dockerfile with buildah, with no registry: its base is made from Debian's packages."""

import re
import subprocess
from contextlib import contextmanager

from tests.servers.install import USER_ENV, debian_tool, image_base, image_wheels
from tests.servers.processes import scratch_folder
from tests.support.cli import ROOT


@contextmanager
def built_image():
    """Yields the command that runs something in a container of it, less `--` and the arguments."""
    with scratch_folder("image") as folder:
        buildah = [debian_tool("buildah"), "--storage-driver=vfs"]
        buildah += [f"--root={folder}/root", f"--runroot={folder}/run"]

        def run(*arguments):
            options = {"env": {"PATH": USER_ENV["PATH"], "HOME": folder}, "text": True}
            result = subprocess.run([*buildah, *arguments], capture_output=True, **options)
            assert result.returncode == 0, (result.stdout + result.stderr)[-4000:]
            return result.stdout.strip()

        (name,) = set(re.findall(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE))
        base = run("from", "scratch")
        run("add", base, image_base(), "/")
        settings = ("PATH=/usr/bin:/bin", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels")
        run("config", *(f"--env={each}" for each in settings), base)
        run("commit", "--rm", base, name)
        offline = ["--isolation=chroot", "--pull-never", f"--volume={image_wheels()}:/wheels:ro"]
        run("build", *offline, "--tag=objmeta", ROOT)
        container = run("from", "--pull-never", "objmeta")
        yield lambda *options: [*buildah, "run", "--isolation=chroot", *options, container, "--"]
