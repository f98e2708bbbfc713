"""The exit statuses, and the one way a command fails."""

from enum import IntEnum
from typing import IO, Any

import click

from objmeta.policy.text import printable


class Exit(IntEnum):
    """A larger one wins when there are several policies."""

    OK = 0
    DIFFERS = 1
    ERROR = 2


class CommandError(click.ClickException):
    exit_code = Exit.ERROR

    def __init__(self, *messages: str) -> None:
        super().__init__("\n".join(messages))
        self._messages = messages

    def show(self, file: IO[Any] | None = None) -> None:
        for message in self._messages:
            tell("error", message)


def tell(level: str, message: str) -> None:
    colour = {"error": "red", "warning": "yellow"}.get(level)
    click.echo(f"{click.style(level + ':', fg=colour, bold=True)} {printable(message)}", err=True)
