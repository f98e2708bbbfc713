"""Runs the command, as a user would."""

import json
import os
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support.forking import Forker
from tests.support.obs import OBS_ENV

OBJMETA = Path(sys.executable).with_name("objmeta")
ROOT = Path(__file__).parents[2]


_idle_forkers = []


def objmeta(*args, env=OBS_ENV, stdin=None):
    command, whole = [str(OBJMETA), *map(str, args)], os.environ | env
    if any(name.startswith(("PYTHON", "LC_", "LANG", "TZ")) for name in env):  # read at the start
        return subprocess.run(command, env=whole, input=stdin, capture_output=True, text=True)
    try:
        forker = _idle_forkers.pop()
    except IndexError:
        forker = Forker()
    result = forker.run(command, whole, stdin)
    _idle_forkers.append(forker)
    return result


def with_manifests(command, *manifests, args=(), env=OBS_ENV):
    return objmeta(command, "-f", "-", *args, env=env, stdin=as_yaml(*manifests))


def as_yaml(*manifests):
    return yaml.safe_dump_all(manifests, sort_keys=False)


def json_lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]
