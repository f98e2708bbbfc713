"""The released versions, as `git archive COMMIT operator charts | xz` has packed them."""

import atexit
import shutil
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import yaml

from objmeta.policy.versions import fields_of
from tests.support.cli import ROOT

RELEASES = {"0.1.0": "9270f10", "0.2.0": "3798d21", "0.3.0": "5a9df71"}


@cache
def released(version):
    folder = Path(tempfile.mkdtemp(prefix="objmeta-release-"))
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(ROOT / "tests" / "data" / f"release-{RELEASES[version]}.tar.xz") as archive:
        archive.extractall(folder)
    return folder


def chart_of(version):
    return released(version) / "charts" / "objmeta"


def released_fields(version):
    crd = yaml.safe_load((chart_of(version) / "files/objectmetadatapolicies.yaml").read_text())
    schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    return set(fields_of(schema["properties"]["spec"]))
