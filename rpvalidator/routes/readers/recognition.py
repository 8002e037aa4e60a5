"""Finds the form of a text from its first lines, and has that form's grammar read all of it."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import TextIO

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.bird import BIRD
from rpvalidator.routes.readers.columns import Entry, UnknownFormError
from rpvalidator.routes.readers.csv_lists import read_list
from rpvalidator.routes.readers.json_lists import read_json
from rpvalidator.routes.readers.lines import (
    COLUMNS_TO_STUDY,
    PREFIX,
    is_comment_or_prompt,
    may_be_route,
)
from rpvalidator.routes.readers.one_line_forms import BGPCTL, BGPDUMP, RIS
from rpvalidator.routes.readers.rpsl import RPSL
from rpvalidator.routes.readers.show_bgp import SHOW_BGP

LONGEST_LINE = 65_536
"""In characters. JSON may be one long line, so there a comma also ends the count."""

_LINES_TO_STUDY = 200
_LINE_FORMS = (RPSL, SHOW_BGP, BIRD, BGPCTL, BGPDUMP, RIS)

KNOWN_FORMS = (
    "The known forms are CSV, JSON, `prefix => asn`, "
    f"{', '.join(form.name for form in _LINE_FORMS)} and MRT"
)

_PREFIX_LIST = re.compile(
    rf"\s*((no )?ip(v6)? prefix-list |((seq )?[0-9]+ )?(permit|deny) +{PREFIX}"
    rf"|(\S+ +)?{PREFIX}[\s,;]+(le|ge|upto|orlonger|exact|prefixlen)\b)"
)


def read_entries(text: TextIO, local_as: int | None) -> Iterator[Entry]:
    """`local_as` is the origin of a route whose AS path is empty."""
    try:
        yield from _reader(text, local_as)
    except UnknownFormError as error:
        raise UnknownFormError(f"{error}. {KNOWN_FORMS}") from None


def _reader(text: TextIO, local_as: int | None) -> Iterator[Entry]:
    first: list[str] = []
    content: list[int] = []  # the positions of the lines that are not blank, comments or prompts
    for position, line in enumerate(iter(partial(text.readline, LONGEST_LINE + 1), "")):
        first.append(line)
        if len(line.rstrip("\n")) > LONGEST_LINE:
            content.append(position)
            break
        start = line[:COLUMNS_TO_STUDY].rstrip()
        for form in _LINE_FORMS:
            if form.signature.match(start):
                above = (each if may_be_route(each) else "" for each in first[:-1])
                lines = enumerate(map(str.rstrip, _bounded([*above, line], text)), 1)
                return form.read((each for each in lines if each[1]), local_as)
        if not start or is_comment_or_prompt(start):
            continue
        if _PREFIX_LIST.match(start):
            raise UnknownFormError(f"line {position + 1}: a prefix list has no origins")
        content.append(position)
        if len(content) == _LINES_TO_STUDY:
            break
    if content and first[content[0]].lstrip().startswith(("[", "{")):
        pieces = ["\n" * content[0], *first[content[0] :], *_json_pieces(text)]
        return read_json("".join(pieces), local_as)
    if any(first[position].strip() in ("[", "{") for position in content[1:]):
        raise UnknownFormError(f"line {content[0] + 1}: only comments may come before JSON")
    return read_list(_bounded(first, text), local_as)


def _bounded(first: list[str], rest: TextIO) -> Iterator[str]:
    lines = chain(first, iter(partial(rest.readline, LONGEST_LINE + 1), ""))
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE and not line.endswith("\n"):
            raise InputError(f"line {number} has over {LONGEST_LINE:,} characters")
        yield line


def _json_pieces(text: TextIO) -> Iterator[str]:
    while piece := text.read(LONGEST_LINE + 1):
        if len(piece) > LONGEST_LINE and "," not in piece:
            raise InputError(f"the JSON has over {LONGEST_LINE:,} characters without a comma")
        yield piece
