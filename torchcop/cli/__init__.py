"""The command line. Results go to standard output, and progress and warnings to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence

from torchcop.cli._messages import in_flags, say
from torchcop.cli._parser import parse

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, 2 for bad input, 130 after Ctrl-C, or 1 for another failure."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    flags: list[str] = []
    said: set[str] = set()

    def warn(message: Warning | str, *_: object, **__: object) -> None:
        # A file may be read twice, and says the same each time.
        if (text := str(message)) not in said:
            said.add(text)
            say(f"warning: {in_flags(text, flags)}")

    with warnings.catch_warnings():
        warnings.showwarning = warn
        try:
            run, flags = parse([word for word in words if word != "--traceback"])
            run()
        except BrokenPipeError:
            # The reader, such as head, has all that it wants. Python would complain again when it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except KeyboardInterrupt as stop:
            say(" ".join(["interrupted.", *getattr(stop, "__notes__", ())]))
            return 130
        except Exception as error:
            if "--traceback" in words:
                raise
            if not isinstance(error, ValueError | OSError | FloatingPointError | NotImplementedError):
                say(f"failed: {type(error).__name__}: {error} (--traceback shows where)")
                return 1
            if isinstance(error, OSError) and error.filename:
                say(f"error: {error.filename}: {error.strerror}.")
            else:
                say("error: " + in_flags(" ".join([str(error), *getattr(error, "__notes__", ())]), flags))
            return 2
    return 0
