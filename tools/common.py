"""What the tools do alike: end quietly, report errors in one line, and never leave half a file."""

from __future__ import annotations

import argparse
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from const import __version__
from const.dialects import limits
from const.dialects.diagnostics import Error, Location, is_exhaustion, suggestion


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, **options: Any) -> None:
        super().__init__(
            prog, allow_abbrev=False, add_help=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )
        self.add_argument("-h", "--help", action="help", help="show this help")
        self.add_argument("--version", action="version", version=f"{prog} {__version__}", help="show the version")

    def arguments(self, argv: Sequence[str]) -> argparse.Namespace:
        flags = [flag for action in self._actions for flag in action.option_strings]
        for word in argv[: [*argv, "--"].index("--")]:
            if word.startswith("--") and (flag := word.partition("=")[0]) not in flags:
                self.error(f"unknown option '{flag}'{suggestion(flag, flags)}")
        return self.parse_intermixed_args(argv)

    def error(self, message: str) -> NoReturn:
        raise Error(f"{message} (see {self.prog} --help)")


def run(prog: str, main: Callable[[Sequence[str]], int]) -> int:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) == signal.SIG_DFL:  # as launch.py left it for the imports
        signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that temporary files are removed
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed, as by >&-
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        getattr(sys, name).reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        status = main(sys.argv[1:])
        sys.stdout.flush()
    except Error as error:
        report(prog, error)
    except OSError as error:
        report(prog, Error(f"{error.filename}: {error.strerror}" if error.filename else str(error)))
    except Exception as error:
        if not is_exhaustion(error):
            raise
        report(prog, Error(f"out of memory. {error}".rstrip(". ")))
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)  # a shell leaves its loop only if the signal is what ended the tool
    else:
        return status
    return 1


def report(prog: str, error: Error) -> None:
    print(error if error.at else f"{prog}: error: {error}", file=sys.stderr)


def read_text(path: str) -> str:
    """A source file, or standard input for `-`."""
    with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
        data = file.read(4 * limits.TEXT_BYTES + 1)
    limits.check(len(data), 4 * limits.TEXT_BYTES, "bytes", Location(display_name(path), 1, 1))
    try:
        return data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError as error:
        at = Location(
            display_name(path), data.count(b"\n", 0, error.start) + 1, error.start - data.rfind(b"\n", 0, error.start)
        )
        raise Error("this is not UTF-8 text; save the file as UTF-8", at) from None


def write_text(path: str, text: str) -> None:
    """To a file, whole or not at all, or to standard output for `-`."""
    if path == "-":
        sys.stdout.write(text)
        return
    from const.files import streams  # it brings NumPy with it

    file = Path(path)
    with file.open("wb") if file.exists() and not file.is_file() else streams.writing(file) as output:
        output.write(text.encode())


def display_name(path: str) -> str:
    return "<stdin>" if path == "-" else path
