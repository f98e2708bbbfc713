"""Runs a guide's commands in bash as they are written, but for the addresses."""

import os
import re
import subprocess

from tests.support.cli import OBJMETA, ROOT

GUIDES = ROOT / "docs" / "guides"
ENDPOINT = "https://obs.eu-de.otc.t-systems.com"
_NEXT = "--- the next command ---"


class Guide:
    def __init__(self, name, folder, addresses):
        """It leaves the guide's policy in the folder, as policy.yaml."""
        text = (GUIDES / f"{name}.md").read_text()
        for documented, real in addresses.items():
            text = text.replace(documented, real)
        (folder / "policy.yaml").write_text(re.search(r"```yaml\n(.*?)```", text, re.S)[1])
        self._folder = folder
        self.blocks = re.findall(r"```console\n(.*?)```", text, re.S)

    def run(self, block, env, tools=()):
        """In the output that the guide shows, a line of ... stands for any lines."""
        steps = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", self.blocks[block], re.M)
        script = f"\necho {_NEXT}\n".join(command for command, _ in steps)
        path = ":".join(map(str, [OBJMETA.parent, *tools, os.environ["PATH"]]))
        printed = subprocess.run(
            ["bash", "-c", script],
            cwd=self._folder,
            env=os.environ | env | {"PATH": path},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ).stdout
        for (command, shown), output in zip(steps, printed.split(f"{_NEXT}\n"), strict=True):
            lines = (r"(?:.*\n)*" if s == "...\n" else re.escape(s) for s in shown.splitlines(True))
            assert re.fullmatch("".join(lines), output), f"$ {command}\n{output}"
