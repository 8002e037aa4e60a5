"""Writes a man page for each command, from what `--help` shows: man_pages.py DIRECTORY."""

import inspect
import os
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from rpvalidator.cli.main import program
from rpvalidator.model.version import VERSION

# roff would otherwise take these for requests, or print typographic forms that no shell accepts.
_ESCAPES = str.maketrans(
    {"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", '"': r"\(dq", "~": r"\(ti", "^": r"\(ha"}
)


def write_pages(context: click.Context, directory: Path) -> None:
    (directory / f"{_name(context)}.1").write_text("\n".join(_page(context)) + "\n")
    for each in _subcommands(context):
        write_pages(each, directory)


def _page(context: click.Context) -> Iterator[str]:
    command, subcommands = context.command, _subcommands(context)
    built = time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time())))
    title = _text(_name(context).upper())
    yield f'.TH {title} 1 {time.strftime("%Y-%m-%d", built)} "rpvalidator {VERSION}"'
    yield from (".nh", ".ad l")  # an option must not be hyphenated
    yield from (".SH NAME", rf"{_text(_name(context))} \- {_text(_summary(context))}")
    yield from (".SH SYNOPSIS", f".B {_text(context.command_path)}")
    yield _text(" ".join(command.collect_usage_pieces(context)))
    yield from _section("DESCRIPTION", _paragraphs(f"{command.help}\n\n{command.epilog or ''}"))

    shown = [
        (option, record)
        for option in command.get_params(context)
        if isinstance(option, click.Option) and (record := option.get_help_record(context))
    ]
    variables = [(str(each.envvar), f"Sets {each.opts[0]}.") for each, _ in shown if each.envvar]
    summaries = [(str(each.info_name), _summary(each)) for each in subcommands]
    yield from _section("COMMANDS", _definitions(summaries))
    yield from _section("OPTIONS", _definitions(record for _, record in shown))
    yield from _section("ENVIRONMENT", _definitions(variables))

    related = [context.parent, *subcommands] if context.parent else subcommands
    yield '.SH "SEE ALSO"'
    yield ",\n".join(rf"\fB{_text(_name(each))}\fR(1)" for each in related)
    yield from (".PP", "The manual is in /usr/share/doc/rpvalidator.")


def _subcommands(context: click.Context) -> list[click.Context]:
    if not isinstance(group := context.command, click.Group):
        return []
    return [
        click.Context(command, context, name, **command.context_settings)
        for name in group.list_commands(context)
        if (command := group.get_command(context, name)) and not command.hidden
    ]


def _name(context: click.Context) -> str:
    return context.command_path.replace(" ", "-")


def _summary(context: click.Context) -> str:
    return context.command.get_short_help_str(limit=200)


def _section(heading: str, lines: Iterable[str]) -> list[str]:
    body = list(lines)
    return [f".SH {heading}", *body] if body else []


def _paragraphs(help: str) -> Iterator[str]:
    """As in click, a backspace keeps a paragraph's lines, and a form feed ends the help."""
    text = inspect.cleandoc(help).partition("\f")[0].strip()
    for number, paragraph in enumerate(text.split("\n\n")):
        first, *rest = paragraph.strip("\n").split("\n")
        if number:
            yield ".PP"
        if first.strip() == "\b":
            yield from (".nf", *map(_text, rest), ".fi")
        else:
            yield _text(" ".join(paragraph.split()))


def _definitions(terms: Iterable[tuple[str, str]]) -> Iterator[str]:
    for term, meaning in terms:
        breakable = _text(term).replace("|", r"|\:")  # a list of choices can be wider than the page
        yield from (".TP", rf"\fB{breakable}\fR", _text(" ".join(meaning.split())))


def _text(line: str) -> str:
    guard = r"\&" if not line or line.startswith(".") else ""
    return guard + line.translate(_ESCAPES)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    root = click.Context(program, info_name="rpvalidator", **program.context_settings)
    write_pages(root, Path(sys.argv[1]))
