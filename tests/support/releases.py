"""The released versions, as `git archive COMMIT operator charts | xz` has packed them."""

import atexit
import shutil
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from tests.support.cli import ROOT

RELEASES = {"0.1.0": "9270f10", "0.2.0": "3798d21"}


@cache
def released(version):
    folder = Path(tempfile.mkdtemp(prefix="objmeta-release-"))
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(ROOT / "tests" / "data" / f"release-{RELEASES[version]}.tar.xz") as archive:
        archive.extractall(folder)
    return folder


def chart_of(version):
    return released(version) / "charts" / "objmeta"
