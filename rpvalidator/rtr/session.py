"""One router's session: bytes in, replies out. The caller brings the data and the time."""

from enum import StrEnum
from typing import NamedTuple

from rpvalidator.rtr import pdu
from rpvalidator.rtr.pdu import HEADER, ErrorCode, Timers, Type
from rpvalidator.rtr.table import CacheVersion, Pdus

NOTIFY_INTERVAL = 60  # seconds (8.2)

_QUERY_LENGTHS: dict[int, int] = {Type.SERIAL_QUERY: 12, Type.RESET_QUERY: 8}


class Terms(NamedTuple):
    """What the cache offers to every router."""

    first_session_id: int
    highest_version: int = pdu.HIGHEST_VERSION
    timers: Timers = Timers()
    has_aspas: bool = True  # false for a router that cannot read our ASPA PDU

    def session_id(self, version: int) -> int:
        """Each protocol version has its own session ID (5.1). So has version 2 without ASPAs,
        because its deltas do not fit a table that has ASPAs."""
        return (self.first_session_id + version + self.withholds_aspas(version)) % 2**16

    def withholds_aspas(self, version: int) -> bool:
        return not self.has_aspas and pdu.is_defined(Type.ASPA, version)


class Answer(StrEnum):
    TABLE = "table"
    DELTA = "delta"
    CACHE_RESET = "cache_reset"
    NO_DATA = "no_data"
    ERROR = "error"


class Reply(NamedTuple):
    answer: Answer
    pdus: Pdus
    ends_because: str | None = None  # if set, the connection is to be closed after the PDUs
    rejects_aspa: bool = False  # the router ended the session over one of our ASPA PDUs


class Session:
    def __init__(self, terms: Terms) -> None:
        self.version: int | None = None  # fixed by the first acceptable query (7)
        self.serial: int | None = None  # of the last End of Data
        self._terms = terms
        self._unread = bytearray()
        self._ended = False
        self._announced_serial: int | None = None  # the newest serial that the router has heard of
        self._quiet_until = float("-inf")
        self._was_notified = False
        self._was_sent_aspas = False

    def receive(self, data: bytes) -> None:
        self._unread += data

    def next_reply(self, cache_version: CacheVersion | None) -> Reply | None:
        """The reply to the next PDU, or None if no complete PDU has arrived."""
        if self._ended or len(self._unread) < HEADER.size:
            return None
        version, kind, field, length = HEADER.unpack_from(self._unread)
        if kind == Type.ERROR_REPORT:
            return self._take_error_report(length)
        if refusal := self._refuse_header(version, kind, length):
            return refusal
        if len(self._unread) < length:
            return None
        query = bytes(self._unread[:length])
        del self._unread[:length]

        highest = self._terms.highest_version
        if version > highest:  # not fatal: the router may ask again at our version (7)
            code, text = ErrorCode.UNSUPPORTED_PROTOCOL_VERSION, f"try version {highest}"
            return Reply(Answer.ERROR, (pdu.error_report(highest, code, query, text),))
        self.version = version
        if cache_version is None:
            code, text = ErrorCode.NO_DATA_AVAILABLE, "there is no usable result"
            self._announced_serial = None  # the result may come back with the same serial
            return Reply(Answer.NO_DATA, (pdu.error_report(version, code, query, text),))
        if kind == Type.RESET_QUERY:
            table = cache_version.everything(version)
            return self._respond(Answer.TABLE, version, cache_version, table)
        return self._answer_serial_query(version, field, query, cache_version)

    def notify_due(self, cache_version: CacheVersion | None) -> float | None:
        """The earliest time for a Serial Notify, or None if there is nothing to tell."""
        if self._ended or self.version is None or cache_version is None:
            return None
        return None if cache_version.serial == self._announced_serial else self._quiet_until

    def notify(self, cache_version: CacheVersion | None, now: float) -> bytes:
        """A Serial Notify if one is due, and else nothing."""
        due = self.notify_due(cache_version)
        if due is None or now < due or cache_version is None or self.version is None:
            return b""
        self._announced_serial, self._quiet_until = cache_version.serial, now + NOTIFY_INTERVAL
        self._was_notified = True
        session_id = self._terms.session_id(self.version)
        return pdu.serial_notify(self.version, session_id, cache_version.serial)

    def cache_restart(self) -> bytes:
        """Cache Restart (8.5). Cache Shutdown would make routers drop what they hold."""
        if self._ended or self.version != 2:
            return b""
        return pdu.error_report(2, ErrorCode.CACHE_RESTART, b"", "the cache is stopping")

    def _refuse_header(self, version: int, kind: int, length: int) -> Reply | None:
        """The header is checked alone, so a false length cannot make us wait or buffer data."""
        header = bytes(self._unread[: HEADER.size])
        cause = bytes(self._unread[:length]) if HEADER.size < length <= 64 else header
        if self.version not in (None, version):
            # Version 0 has no code for this.
            code = ErrorCode.UNEXPECTED_PROTOCOL_VERSION
            code = code if self.version else ErrorCode.UNSUPPORTED_PROTOCOL_VERSION
            return self._fail(code, cause, f"version {version} in a version {self.version} session")
        if version > pdu.HIGHEST_VERSION:
            code, text = ErrorCode.UNSUPPORTED_PROTOCOL_VERSION, f"unknown version {version}"
        elif not pdu.is_defined(kind, version):
            code, text = ErrorCode.UNSUPPORTED_PDU_TYPE, f"unknown PDU type {kind}"
        elif kind not in _QUERY_LENGTHS:
            code, text = ErrorCode.INVALID_REQUEST, f"only a cache sends PDU type {kind}"
        elif length != _QUERY_LENGTHS[kind]:
            code, text = ErrorCode.CORRUPT_DATA, f"a query of type {kind} with length {length}"
        else:
            return None
        return self._fail(code, cause, text)

    def _take_error_report(self, length: int) -> Reply | None:
        """An Error Report is never answered with an Error Report (5.11)."""
        if not 16 <= length <= pdu.LONGEST_PDU:
            self._ended = True
            return Reply(Answer.ERROR, (), "it sent a malformed Error Report")
        if len(self._unread) < length:
            return None
        self._ended, report = True, bytes(self._unread[:length])
        reason = f"it reported {pdu.describe_error_report(report)}"
        return Reply(Answer.ERROR, (), reason, self._was_sent_aspas and pdu.rejects_aspa(report))

    @property
    def withholds_aspas(self) -> bool:
        return self._terms.withholds_aspas(self.version or 0)

    def _answer_serial_query(
        self, version: int, session_id: int, query: bytes, cache_version: CacheVersion
    ) -> Reply:
        changes = None
        # After No Data or Cache Reset, OpenBGPD takes the session ID from a Serial Notify, and asks
        # for the changes since a serial that it does not hold. A delta would leave it empty.
        lacks_table = self._was_notified and self.serial is None
        if session_id == self._terms.session_id(version) and not lacks_table:
            changes = cache_version.since(version, int.from_bytes(query[HEADER.size :]))
        elif self.serial is not None:  # before our first End of Data, the ID may predate a restart
            return self._fail(ErrorCode.CORRUPT_DATA, query, "the session ID has changed")
        if changes is None:
            self._announced_serial = cache_version.serial
            return Reply(Answer.CACHE_RESET, (pdu.encode(version, Type.CACHE_RESET),))
        return self._respond(Answer.DELTA, version, cache_version, changes)

    def _respond(
        self, answer: Answer, version: int, cache_version: CacheVersion, payloads: Pdus
    ) -> Reply:
        self.serial = self._announced_serial = cache_version.serial
        session_id = self._terms.session_id(version)
        start = pdu.encode(version, Type.CACHE_RESPONSE, session_id)
        end = pdu.end_of_data(version, session_id, cache_version.serial, self._terms.timers)
        if self.withholds_aspas:
            payloads = tuple(part for part in payloads if not _has_aspas(part))
        self._was_sent_aspas |= any(map(_has_aspas, payloads))
        return Reply(answer, (start, *payloads, end))

    def _fail(self, code: ErrorCode, cause: bytes, text: str) -> Reply:
        self._ended = True
        version = min(cause[0], self._terms.highest_version)
        version = version if self.version is None else self.version
        return Reply(Answer.ERROR, (pdu.error_report(version, code, cause, text),), text)


def _has_aspas(part: bytes) -> bool:
    return part.startswith(bytes([Type.ASPA]), 1)
