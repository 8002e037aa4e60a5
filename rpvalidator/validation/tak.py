"""Where a TAK is valid (RFC 9691 2.3), and when it confirms a successor key (RFC 9691 4)."""

from collections.abc import Iterable
from typing import NamedTuple

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects.tak import TaKeys, decode_tak
from rpvalidator.validation.cache_interface import File
from rpvalidator.validation.decoded import decoded
from rpvalidator.validation.diagnosis import Context, some_of


class ValidTak(NamedTuple):
    uri: str
    keys: TaKeys


def check_tak(context: Context, name: str, file: File, listed: Iterable[str]) -> ValidTak:
    """The checks beyond the TAK's profile and path. `listed` has the names on the manifest."""
    authority = context.authority
    if len(authority.path) > 1:
        raise Rejection(Rule.TAK_ISSUER)
    taks = [each for each in listed if each.endswith(".tak")]
    if taks != [name]:
        raise Rejection(Rule.TAK_NOT_ALONE, some_of(taks) or "there is no manifest")
    keys = decoded(decode_tak, context.cache.read(file)).keys
    if keys.current.key_info != authority.subject.key_info:
        raise Rejection(Rule.TAK_CURRENT_KEY, keys.current.key_id, authority.subject.key_id)
    return ValidTak(context.uri(name), keys)


def why_not_successor(announcing: TaKeys, answering: TaKeys) -> str | None:
    """`answering` is valid under the announced key, so that key is already its current key."""
    expected, found = announcing.current, answering.predecessor
    if found is None:
        return "its TAK names no predecessor"
    if found.key_info != expected.key_info:
        return f"its TAK names the predecessor {found.key_id}, not {expected.key_id}"
    return None
