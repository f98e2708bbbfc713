"""Runs the installed command, as a user would."""

import json
import os
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support.obs import OBS_ENV

OBJMETA = Path(sys.executable).with_name("objmeta")
ROOT = Path(__file__).parents[2]


def objmeta(*args, env=OBS_ENV, stdin=None):
    return subprocess.run(
        [OBJMETA, *map(str, args)],
        env=os.environ | env,
        input=stdin,
        capture_output=True,
        text=True,
    )


def with_manifests(command, *manifests, args=(), env=OBS_ENV):
    return objmeta(command, "-f", "-", *args, env=env, stdin=as_yaml(*manifests))


def as_yaml(*manifests):
    return yaml.safe_dump_all(manifests, sort_keys=False)


def json_lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]
