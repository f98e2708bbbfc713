"""What can be checked of the image without building it."""

import re
import subprocess
import tomllib

from tests.support.cli import OBJMETA, ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_hadolint_finds_nothing():
    command = [OBJMETA.with_name("hadolint"), "--failure-threshold=style", "Dockerfile"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "")


def test_the_user_is_a_number_other_than_root():
    last_stage = DOCKERFILE.rpartition("\nFROM ")[2]
    assert re.search(r"^USER [1-9]\d*(:\d+)?$", last_stage, re.MULTILINE)


def test_the_build_context_is_what_the_package_is_made_from():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {"pyproject.toml", "constraints.txt", "operator", project["readme"]}
    needed |= set(project["license-files"])
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)
    exceptions = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)

    assert set(" ".join(copies).split()) == set(exceptions) == needed
