"""The program: finds the command, and turns every failure into one line and an exit code."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any, NoReturn, cast

import click

from rpvalidator.cli.output import say
from rpvalidator.cli.value_types import DIRECTORY, FILE
from rpvalidator.model.errors import BusyError, Error, InputError
from rpvalidator.model.version import VERSION

# Each is a module of this package, imported only when it is run. `--help` keeps this order.
COMMANDS_BY_TASK = {
    "Everyday": ("sync", "serve", "status", "validate", "explain", "vrps"),
    "Look at the result": ("aspas", "keys", "objects", "warnings", "report"),
    "Look after your routes": ("watch", "expiring", "what-if"),
    "See what changed": ("timeline", "diff", "history"),
    "Feed routers and other programs": ("export", "filter", "rtr-relay"),
    "Check a path or a file": ("verify-path", "bgpsec", "verify-checklist", "inspect"),
    "Set up and try out": ("settings", "demo", "lab"),
}
COMMANDS = tuple(name for names in COMMANDS_BY_TASK.values() for name in names)


def _command(name: str) -> click.Command:
    return cast(click.Command, import_module(f"rpvalidator.cli.{name.replace('-', '_')}").command)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _command(cmd_name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for task, names in COMMANDS_BY_TASK.items():
            with formatter.section(task):
                formatter.write_dl(
                    [(name.ljust(width), _command(name).get_short_help_str(200)) for name in names]
                )

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        nearest = [] if args[0] in COMMANDS else get_close_matches(args[0], COMMANDS, 1)
        if nearest and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}; did you mean {nearest[0]!r}?")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader closed the pipe, as `head` does
            _discard_output()
            return 0
        return result


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, "--version", "-V", message="rpvalidator %(version)s")
@click.option("--verbose", "-v", is_flag=True, help="With sync or serve, log each fetch and why.")
@click.option("--data-dir", type=DIRECTORY, help="The command's data directory.")
@click.option("--config", type=FILE, help="Read the command's settings from this TOML file.")
@click.pass_context
def program(context: click.Context, /, **typed: object) -> None:
    """An RPKI relying-party validator.

    Start with `rpvalidator sync`, or with `rpvalidator demo`, which needs no network.
    """
    context.meta.update({name: value for name, value in typed.items() if value})


def run(arguments: list[str] | None = None) -> int:
    try:
        return int(program.main(arguments, "rpvalidator", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        where = error.ctx.command_path if error.ctx else "rpvalidator"
        return _fail(f"{' '.join(error.format_message().split())} (see `{where} --help`)", 2)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted", 128 + signal.SIGINT)
    except InputError as error:
        return _fail(str(error), 2, getattr(error, "__notes__", ()))
    except BusyError as error:
        return _fail(str(error), os.EX_TEMPFAIL)
    except Error as error:
        return _fail(str(error), 1)
    except OSError as error:
        _discard_output()
        return _fail(f"{error.filename or 'output'}: {error.strerror or error}", 1)
    except MemoryError:
        return _fail("out of memory; try fewer --jobs", 1)


def main() -> NoReturn:
    gc.set_threshold(500_000)  # a run makes millions of objects, and hardly any cycles
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _exit_on_signal)
    sys.unraisablehook = _repeat_lost_signal
    status = run()
    gc.freeze()  # freeing the tree of CAs would only delay the exit
    sys.exit(status)


def _exit_on_signal(number: int, frame: object) -> NoReturn:
    """Raising runs every `finally`, so that no process or temporary file is left behind."""
    signal.signal(number, signal.SIG_IGN)
    raise SystemExit(128 + number)


def _repeat_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Python discards an exception that is raised within a finalizer, where a signal may come."""
    match lost.exc_value:
        case SystemExit(code=int(status)) if status > 128:
            signal.signal(status - 128, _exit_on_signal)
            threading.Timer(0.05, os.kill, (os.getpid(), status - 128)).start()
        case _:
            sys.__unraisablehook__(lost)


def _fail(message: str, code: int, notes: Iterable[str] = ()) -> int:
    say(f"rpvalidator: {message}")
    for note in notes:
        say(f"  {note}")
    return code


def _discard_output() -> None:
    """Python flushes standard output as it exits, which would fail again."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
