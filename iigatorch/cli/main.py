"""The `iigatorch` command."""

import errno
import gc
import io
import os
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TextIO

from iigatorch.cli.arguments import command_line
from iigatorch.cli.help import COMMANDS, OVERVIEW
from iigatorch.core.errors import ChoiceNeeded, InputError, one_line, suggestion
from iigatorch.core.version import VERSION

_INTERRUPTED = 130


class _Unbreakable:
    """A stream whose reader may go away, as `| head -1` does, without ending the run."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._unless_closed(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._unless_closed(self._stream.flush)

    def _unless_closed(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            # Windows reports a closed pipe as an invalid argument.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


def main(command: str | None = None) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks a character shows a question mark instead of failing.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    sys.stdout, sys.stderr = _Unbreakable(sys.stdout), _Unbreakable(sys.stderr)
    # Imports make millions of objects that live to the end. Sweeping them again and again costs half a second.
    gc.set_threshold(200_000, 20, 20)
    status = run([*filter(None, [command]), *sys.argv[1:]])
    if status == _INTERRUPTED and sum(not thread.daemon for thread in threading.enumerate()) > 1:
        # All is saved and closed by now, and Python would wait for the threads whose work was given up.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """The exit status. A mistake of the user's is one line on standard error."""
    command, *rest = arguments or ["--help"]
    if command == "help":
        command, rest = (*rest, "--help")[0], ["--help"]
    if {"--version", "-V"} & {command, *rest}:
        print(f"iigatorch {VERSION}")
    elif {"--help", "-h"} & {command, *rest}:
        print(COMMANDS.get(command, OVERVIEW), end="")
    else:
        try:
            if command not in COMMANDS:
                raise InputError(f'"{command}" is not a command. {suggestion(command, COMMANDS)}')
            if command == "devices":
                from iigatorch.cli.devices import show_devices

                return show_devices(rest)
            from iigatorch.cli.commands import run_command

            return run_command(command, rest)
        except (InputError, OSError, MemoryError, RuntimeError) as error:
            if (message := one_line(error)) is None:
                raise
            if isinstance(error, ChoiceNeeded) and error.options:
                message += f" For example: {command_line(arguments, error.options[0])}"
            print("Error:", message, file=sys.stderr)
            return 1
        except KeyboardInterrupt as interrupt:
            print(str(interrupt) or "Stopped.", file=sys.stderr)
            return _INTERRUPTED
    return 0
