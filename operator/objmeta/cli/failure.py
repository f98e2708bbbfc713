"""Defines the exit statuses, and the exception by which every command reports a failure."""

from enum import IntEnum
from typing import IO, Any

import click

from objmeta.policy.text import printable


class Exit(IntEnum):
    """A command's exit status. With several policies, the largest status is the command's."""

    OK = 0
    DIFFERS = 1
    ERROR = 2


class CommandError(click.ClickException):
    """Ends a command with status 2, and prints each message as an `error:` line."""

    exit_code = Exit.ERROR

    def __init__(self, *messages: str) -> None:
        super().__init__("\n".join(messages))
        self._messages = messages

    def show(self, file: IO[Any] | None = None) -> None:
        for message in self._messages:
            tell("error", message)


def tell(level: str, message: str) -> None:
    """Prints `level: message` on standard error, with unprintable characters escaped."""
    colour = {"error": "red", "warning": "yellow"}.get(level)
    click.echo(f"{click.style(level + ':', fg=colour, bold=True)} {printable(message)}", err=True)
