"""Reads routes from text: columns with any common separator, or lines of `prefix => asn`."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    Announcement,
    BadRow,
    Entry,
    UnknownFormError,
    is_asn,
    or_bad_row,
    parse_origin,
    parse_prefix,
    trimmed,
)
from rpvalidator.routes.readers.named_fields import (
    ORIGIN_NAMES,
    PATH_NAMES,
    PREFIX_NAMES,
    is_same_field,
    named_route,
    normalized,
    origin_fields,
)

_LINES_TO_STUDY = 200
_SEPARATORS = ("\t", ",", ";", "|", " ")  # a space stands for any run of blanks, or an arrow
_ADDRESS = re.compile(r"([0-9]+\.[0-9]+\.[0-9.]+|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*) ?/ ?\S+", re.I)
_TWO_WORD_NAME = re.compile(r"\b(ip|origin|peer|neighbou?r|local|max\w*|next) (?=\w)", re.I)
_OTHER_NUMBERS = re.compile("len|mask|peer|neighbo|count|weight|metric|pref$|^(id|med|seq|vlan)$")
_PREFIX_WORD = re.compile("|".join((*PREFIX_NAMES, "v4", "v6")))
_SEVERAL_ASNS = re.compile(r"(AS)?[0-9]+( +(AS)?[0-9]+| +\{[0-9, ]+\})+", re.I)
_NUMBER_FIRST = re.compile(r"[\W_]*+((?:AS)?[0-9][0-9.]*+)(?![\w:/%-])", re.I)
_PREFIX_FIRST = re.compile(
    r"""[\s,;|"']*+([0-9]+\.[0-9]+\.[0-9.]+|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*)/""", re.I
)
_ADVICE = "write each route like 192.0.2.0/24,AS64496"
_NOT_A_ROUTE = f"is not a prefix and an AS number; {_ADVICE}"
_SECOND_NUMBER = "may have a second AS number; give one, or name the columns in a header"

_announcement = partial(tuple.__new__, Announcement)  # twice as quick as calling the class


class _Layout(NamedTuple):
    separator: str
    prefix: int
    origin: int
    columns: int
    skipped: int  # the lines of title and header
    header: list[str]  # normalized
    fields: tuple[int, ...]  # the columns whose headings say that they tell the origin
    paths: list[int]  # those of the `fields` that hold an AS path
    unknown: list[int]  # the columns of which no heading says that they hold no route


def read_list(lines: Iterable[str], local_as: int | None = None) -> Iterator[Entry]:
    """Raises `UnknownFormError` if the columns cannot be identified."""
    remaining = iter(lines)
    first: list[str] = []
    studied = 0
    for line in remaining:
        first.append(line)
        studied += not _is_blank(line, ";")
        if studied == _LINES_TO_STUDY:
            break
    layout = _layout_of(first)
    if layout is None:
        return
    for number, line in enumerate(first[: layout.skipped], 1):
        if _PREFIX_FIRST.match(line):
            yield BadRow(number, f"{trimmed(line)!r} stands above the header")
    prefix, origin, columns = layout.prefix, layout.origin, layout.columns
    is_plain = not (layout.unknown or layout.paths or layout.fields[1:])
    for number, cells in _rows(islice(chain(first, remaining), layout.skipped, None), layout):
        try:
            if is_plain and len(cells) == columns and (asn := parse_origin(cells[origin])):
                yield _announcement((number, parse_prefix(cells[prefix]), asn, None, None))
                continue
        except InputError:
            pass
        line = layout.separator.join(cells)
        is_header = "/" not in line and normalized(line) == "".join(layout.header)
        if not (is_header or _is_blank(line, layout.separator)):
            yield or_bad_row(_read_row, number, cells, layout, local_as)


def _rows(lines: Iterator[str], layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    separator = layout.separator
    numbered = enumerate(lines, layout.skipped + 1)
    for number, line in numbered:
        if line[0] in "#/%; " and _is_comment(line.lstrip(" "), separator):
            continue
        if separator == " ":
            yield number, line.replace("=>", " ").split()
        elif '"' not in line:
            yield number, line.rstrip("\n").split(separator)
        else:
            cells = _split(line, separator)
            # A quoted cell may go on over several lines, but never includes the next route.
            while cells and cells[-1].endswith("\n") and (following := next(numbered, None)):
                if _holds_route(following[1], layout):
                    yield number, cells
                    number, line = following
                else:
                    line += following[1]
                cells = _split(line, separator)
            yield number, cells


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return re.sub(r"(?i)\b(as) (?=[0-9])", r"\1", re.sub("[=-]>", " ", line)).split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])
    except csv.Error:
        return [trimmed(line)]


def _holds_route(line: str, layout: _Layout) -> bool:
    """A line with an odd number of quotes is the end of a cell that began above it."""
    return line.count('"') % 2 == 0 and any(map(_is_address, _split(line, layout.separator)))


def _read_row(number: int, cells: list[str], layout: _Layout, local_as: int | None) -> Announcement:
    """For a row that is more than a clean prefix and origin."""
    line, paths = layout.separator.join(cells), layout.paths
    if layout.separator == " ":
        cells = _split(re.sub(r"\s#.*", "", line), " ")
        if paths == [len(layout.header) - 1]:
            cells[paths[0] :] = [" ".join(cells[paths[0] :])]
    elif "#" in line:
        cells = [re.sub(r"\s#.*", "", cell) for cell in cells]
    if paths and len(cells) != len(layout.header):
        is_longer = len(cells) > len(layout.header)
        if layout.origin in paths or (is_longer and any(map(is_asn, cells[paths[0] + 1 :]))):
            raise InputError(f"{trimmed(line)!r} does not have the columns of the header")
    elif layout.columns == 2 and not paths:  # probably typed by hand, so the separator may vary
        words = _split(re.sub(r"[,;|]|->", " ", re.sub(r"(#|\s//).*", "", line)), " ")
        if len(words) == 2 and "/" in words[0] + words[1]:
            cells = words if "/" in words[layout.prefix] else words[::-1]
    if len(cells) <= max(layout.prefix, layout.origin):
        raise InputError(f"{trimmed(line)!r} {_NOT_A_ROUTE}")
    fields = [(layout.header[n], cells[n]) for n in layout.fields if n < len(cells)]
    route = named_route(
        number, cells[layout.prefix], fields or [("asn", cells[layout.origin])], local_as
    )
    if fault := _left_over(cells, layout, route):
        raise InputError(f"{trimmed(line)!r} {fault}")
    return route


def _left_over(cells: list[str], layout: _Layout, route: Announcement) -> str | None:
    """What the other cells hold that could be another route, or another origin."""
    unknown = (*layout.unknown, *range(layout.columns, len(cells)))
    others = [trimmed(cells[n]) for n in unknown if n < len(cells)]
    if any(_PREFIX_FIRST.match(cell) and cell != trimmed(cells[layout.prefix]) for cell in others):
        return "has a second prefix; give one route on each line"
    for cell in others:
        if _SEVERAL_ASNS.fullmatch(cell) or (cell[:2].upper() == "AS" and is_asn(cell)):
            last = cell.split()[-1]
            if not is_asn(last) or parse_origin(last) != route.origin:
                return _SECOND_NUMBER
    # A number right after the origin goes on with a path, or follows a thousands separator.
    following, is_longer = layout.origin + 1, len(cells) > layout.columns
    is_one_cell = layout.separator != " " and not layout.header
    if is_longer or (following in unknown and not is_one_cell):
        found = _NUMBER_FIRST.match(" ".join(cells[following:]))
        if found and is_asn(found[1]) and following not in layout.fields:
            number, prefix = found[0].lstrip("(/"), route.prefix
            is_max_length = number.isdecimal() and prefix.length <= int(number) <= prefix.width
            if is_longer or not is_max_length:
                return _SECOND_NUMBER
    return None


def _layout_of(lines: list[str]) -> _Layout | None:
    """Finds the columns from the first route and the header. None for a list without rows."""
    first_error = None
    for position, line in enumerate(lines):
        for separator in (each for each in _SEPARATORS if not _is_blank(line, each)):
            cells = _split(re.sub(r"\s+#.*", "", line), separator)
            if len(cells) > 1 and any(map(_is_address, cells)):
                try:
                    return _layout_from(cells, separator, lines[:position])
                except UnknownFormError as error:  # no later row could settle which column is meant
                    raise UnknownFormError(f"line {position + 1}: {error}") from None
                except InputError as error:
                    first_error = first_error or f"line {position + 1}: {error}"
    if first_error:
        raise UnknownFormError(first_error)
    for number, line in enumerate(lines, 1):
        is_header = any(_is_header(_split(line, s)) for s in _SEPARATORS)
        if not _is_blank(line, ";") and (_resembles_route(line, ";") or not is_header):
            raise UnknownFormError(f"line {number}: {trimmed(line)!r} {_NOT_A_ROUTE}")
    return None


def _layout_from(cells: list[str], separator: str, above: list[str]) -> _Layout:
    header: list[str] = []
    # Without a header, what looks like a mistyped route is a row and not a title.
    rows = (n for n, line in enumerate(above) if _resembles_route(line, separator))
    skipped = next(rows, len(above))
    for number, line in enumerate(above, 1):
        names = list(map(normalized, _split_header(line, separator, len(cells))))
        fits = len(names) == len(cells) and number <= skipped
        if _is_header(names) or (fits and _named(names, PREFIX_NAMES + ORIGIN_NAMES)):
            header, skipped = names, number

    prefixes = [n for n, cell in enumerate(cells) if _is_address(cell)]
    prefix = _only([n for n in _named(header, PREFIX_NAMES) if n in prefixes][:1] or prefixes)
    fields = origin_fields(header)
    paths = [n for n in fields if header[n] in PATH_NAMES]
    origin = fields[0] if fields else _unnamed_origin(cells, separator, header, prefix)
    if paths and separator == " ":
        is_last = paths == [len(header) - 1] and len(header) == len(fields) + 1
        is_stated = origin not in paths and len(header) == len(cells) and is_asn(cells[origin])
        if not (is_last or is_stated):
            raise UnknownFormError("spaces do not show where the AS path begins; use commas")

    columns = len(header) if paths else max(len(header), len(cells))
    name = header[prefix] if prefix < len(header) else ""
    known = {prefix, origin, *fields}
    if name in PREFIX_NAMES:
        known |= {n for n, other in enumerate(header) if other and not is_same_field(name, other)}
    elif fields:
        known |= {n for n, other in enumerate(header) if other and not _PREFIX_WORD.search(other)}
    unknown = [n for n in range(columns) if n not in known]
    return _Layout(separator, prefix, origin, columns, skipped, header, fields, paths, unknown)


def _unnamed_origin(cells: list[str], separator: str, header: list[str], prefix: int) -> int:
    numbers = [n for n, cell in enumerate(cells) if is_asn(cell)]
    marked = [n for n in numbers if trimmed(cells[n])[0] in "Aa"]
    others = [1 - prefix] if len(cells) == 2 else []
    if header:
        names = [header[n] for n in marked or others if n < len(header)]
        if not names or any(map(_OTHER_NUMBERS.search, names)):
            raise UnknownFormError("no column is the origin AS; name one asn in the header")
        return _only(marked or others)
    if not marked and any(map(_SEVERAL_ASNS.fullmatch, map(trimmed, cells))):
        raise UnknownFormError("a column looks like an AS path; name it as_path in a header")
    if separator == " " and len(numbers) == 1:
        # Among other words, a bare number may be anything: `seq 5`, `metric 100`.
        numbers = [n for n in numbers if n == prefix + 1 or (n, prefix) == (0, 1)]
    return _only(marked or numbers or others)


def _split_header(line: str, separator: str, columns: int) -> list[str]:
    """Between columns aligned with spaces, one space may be part of a name like `IP Prefix`."""
    line = line.lstrip("#/%; ") if _is_comment(line, separator) else line
    if separator != " ":
        return _split(line, separator)
    line = re.sub(r"(?i)\b(as) (path)\b", r"\1_\2", line).strip()
    joined = _TWO_WORD_NAME.sub(r"\1_", line).split()
    if _named(joined, PATH_NAMES) and _named(joined, PREFIX_NAMES) and len(joined) != columns:
        return joined  # a path has any number of words
    readings = _split(line, " "), re.split(r"\s{2,}", line), joined
    return next((names for names in readings if len(names) == columns), [])


def _only(columns: list[int]) -> int:
    if len(columns) > 1:
        which = " and ".join(str(column + 1) for column in columns)
        raise UnknownFormError(
            f"columns {which} look alike; add a header that names one prefix and one asn"
        )
    if not columns:
        raise InputError(f"there is no AS number beside the prefix; {_ADVICE}")
    return columns[0]


def _named(header: list[str], wanted: tuple[str, ...]) -> list[int]:
    names = list(map(normalized, header))
    return [names.index(name) for name in wanted if name in names]


def _is_header(cells: list[str]) -> bool:
    return bool(_named(cells, PREFIX_NAMES) and _named(cells, ORIGIN_NAMES + PATH_NAMES))


def _is_comment(line: str, separator: str) -> bool:
    """Between semicolons, a row with an empty first cell begins with one too."""
    if line.startswith(";"):
        return separator != ";" or (line.startswith("; ") and line.count(";") == 1)
    return line.startswith(("#", "//", "%"))


def _is_blank(line: str, separator: str) -> bool:
    """Also a spreadsheet's empty row or `sep=` line, a table's rule, and a comment."""
    text = line.strip().lstrip("\ufeff")
    if text.startswith("sep=") or _is_comment(text, separator):
        return True
    return not text.strip(' \t,;|"`-=+:\x1a')


def _is_address(cell: str) -> bool:
    return _ADDRESS.fullmatch(trimmed(cell)) is not None and not re.search("[,;|=]", cell)


def _resembles_route(line: str, separator: str) -> bool:
    """Whether the line has most of an IP address, or an AS number as a cell or as a word."""
    words = _split(line, " ")
    cells = re.split("[,;|\t]", line) + (words if len(words) == 2 else [])
    return not _is_blank(line, separator) and (
        re.search(r"[0-9]\.[0-9]+\.[0-9]+[./]|::", line) is not None or any(map(is_asn, cells))
    )
