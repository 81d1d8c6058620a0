"""The `ccopf` command."""

import atexit
import gc
import traceback
from collections.abc import Sequence
from pathlib import Path

from ccopf_dsl.cli import console
from ccopf_dsl.cli.arguments import parser
from ccopf_dsl.errors import CcopfError

_REFUSED = 2
_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 for secure, 1 for any other answer, 2 for bad input or an unusable backend."""
    case = None
    if arguments is None:
        # The process is ours. Scanning the modules for garbage, now and on exit, would take a fifth of a small run.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        with console.notices_shown():
            options = parser().parse_args(arguments)
            case = getattr(options, "case", None)
            from ccopf_dsl.cli.commands import COMMANDS

            return COMMANDS[options.command](options)
    except SystemExit as stop:  # argparse, after --help
        return 0 if stop.code == 0 else _REFUSED
    except KeyboardInterrupt:
        console.tell("ccopf: interrupted")
        return _INTERRUPTED
    except CcopfError as error:
        console.refusal(error)
    except MemoryError:
        console.tell("ccopf: out of memory; try fewer outages")
    except Exception as error:
        console.tell(f"ccopf: {_unexpected(error, case)}")
    return _REFUSED


def _unexpected(error: Exception, case: str | None) -> str:
    """A scenario script's own rule can fail long after the script has run."""
    frames, fault = traceback.extract_tb(error.__traceback__), f"{type(error).__name__}: {error}"
    if in_script := [frame for frame in frames if frame.filename == case]:
        return f"{case}, line {in_script[-1].lineno}: {fault}"
    place = "/".join(Path(frames[-1].filename).parts[-2:])
    return f"internal error at {place}, line {frames[-1].lineno} ({fault}); please report it, with this command"
