"""What people type for `explain` and into the search box: a query, or a route in any spelling."""

import io
import re
from dataclasses import replace
from typing import NamedTuple

from rpvalidator.explain.by_payload import Query, explain
from rpvalidator.explain.explanation import Explanation
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.routes.one_route import route_validity
from rpvalidator.routes.origin import RouteValidity
from rpvalidator.routes.readers.columns import Announcement, BadRow, UnknownFormError, trimmed
from rpvalidator.routes.readers.lines import ADDRESS
from rpvalidator.routes.readers.recognition import read_entries
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.result.published import Published

_HOST_NAME = re.compile(r"(localhost|([\w-]+\.)+[a-z][\w-]*)(:[0-9]+)?", re.ASCII | re.IGNORECASE)
_ADVICE = "give one prefix, AS or URI, or a route such as 192.0.2.0/24 AS64496"


class Question(NamedTuple):
    query: Query
    origin: int | None = None  # given with a prefix or an address
    is_route: bool = False  # an address with an origin is none, and as one it would seem invalid


def parse_question(text: str) -> Question:
    """A route is read as a line of a list is."""
    try:
        return Question(_parse_query(text))
    except InputError:
        if "://" in text or not re.search(r"[\s,;|>]", text.strip()):
            raise
    has_length = "/" in text
    line = text if has_length else re.sub(ADDRESS, _with_length, text)
    try:
        entries = list(read_entries(io.StringIO(re.sub(r"(?i)\sfrom\s", " ", line)), None))
    except UnknownFormError:
        entries = []
    match entries:
        case [BadRow(message=message)]:
            raise InputError(message)
        case [Announcement(prefix=prefix, origin=int(origin))]:
            return Question(prefix, origin, has_length)
    raise InputError(f"{trimmed(text)!r} is not understood; {_ADVICE}")


def _parse_query(text: str) -> Query:
    text = text.strip()
    if "://" in text:
        if location := uri.rsync_uri(text) or uri.https_uri(text):
            return location
        raise InputError(f"{text!r} is not the rsync or HTTPS URI of an object or a repository")
    if _HOST_NAME.fullmatch(text):
        return text
    if ":" in text or text.count(".") > 1:
        return Prefix.parse(text)
    try:
        return parse_asn(text)
    except InputError:
        raise InputError(
            f"{text!r} is not a prefix, an AS number, a host or a URI; write it like 192.0.2.0/24, "
            "AS64496 or rsync://host/module/file.roa"
        ) from None


def answer(
    published: Published, question: Question, *, more_specifics: bool, most: int | None = None
) -> Explanation:
    """For a route, the summary begins with its state."""
    query, origin, is_route = question
    explanation = explain(published, query, more_specifics=more_specifics, most=most)
    if not (is_route and isinstance(query, Prefix)):
        return explanation
    validity = route_validity(published.whole(), query, origin)
    reason = {"as": " (by AS)", "length": " (by length)", None: ""}[validity.reason]
    state = f"{query} from AS{origin} is {validity.state}{reason}."
    if is_only_asserted(validity):
        state += " Only a local assertion (SLURM) makes it so."
    return replace(explanation, summary=f"{state} {explanation.summary}")


def is_only_asserted(validity: RouteValidity) -> bool:
    return {each.ta for each in validity.matched} == {ASSERTED_BY}


def _with_length(address: re.Match[str]) -> str:
    return str(Prefix.parse(address[0]))
