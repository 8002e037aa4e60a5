"""The PDUs that control a session (5). Those that carry payloads are in `payload_pdus`."""

from dataclasses import dataclass
from enum import IntEnum
from struct import Struct, pack

from rpvalidator.model.errors import InputError

HIGHEST_VERSION = 2
LONGEST_PDU = 65535

HEADER = Struct("!BBHI")
"""Version, type, a field whose meaning depends on the type, and length."""


class Type(IntEnum):
    SERIAL_NOTIFY = 0
    SERIAL_QUERY = 1
    RESET_QUERY = 2
    CACHE_RESPONSE = 3
    IPV4_PREFIX = 4
    IPV6_PREFIX = 6
    END_OF_DATA = 7
    CACHE_RESET = 8
    ROUTER_KEY = 9
    ERROR_REPORT = 10
    ASPA = 11


class ErrorCode(IntEnum):
    CORRUPT_DATA = 0
    INTERNAL_ERROR = 1
    NO_DATA_AVAILABLE = 2
    INVALID_REQUEST = 3
    UNSUPPORTED_PROTOCOL_VERSION = 4
    UNSUPPORTED_PDU_TYPE = 5
    WITHDRAWAL_OF_UNKNOWN_RECORD = 6
    DUPLICATE_ANNOUNCEMENT_RECEIVED = 7
    UNEXPECTED_PROTOCOL_VERSION = 8
    ASPA_PROVIDER_LIST_ERROR = 9
    TRANSPORT_ERROR = 10
    ORDERING_ERROR = 11
    CACHE_RESTART = 12
    CACHE_SHUTDOWN = 13


_FIRST_VERSION: dict[int, int] = dict.fromkeys(Type, 0) | {Type.ROUTER_KEY: 1, Type.ASPA: 2}


def is_defined(kind: int, version: int) -> bool:
    return kind in _FIRST_VERSION and _FIRST_VERSION[kind] <= version


@dataclass(frozen=True, slots=True)
class Timers:
    """The intervals, in seconds, that End of Data gives to routers (6)."""

    refresh: int = 3600
    retry: int = 600
    expire: int = 7200

    def __post_init__(self) -> None:
        bounds = (("refresh", 1, 86400), ("retry", 1, 7200), ("expire", 600, 172800))
        for name, least, most in bounds:
            if not least <= getattr(self, name) <= most:
                raise InputError(f"the RTR {name} interval must be from {least} to {most} seconds")
        if self.expire <= max(self.refresh, self.retry):
            raise InputError("the RTR expire interval must be longer than refresh and retry")


def encode(version: int, kind: int, field: int = 0, body: bytes = b"") -> bytes:
    return HEADER.pack(version, kind, field, HEADER.size + len(body)) + body


def serial_notify(version: int, session_id: int, serial: int) -> bytes:
    return encode(version, Type.SERIAL_NOTIFY, session_id, serial.to_bytes(4))


def end_of_data(version: int, session_id: int, serial: int, timers: Timers) -> bytes:
    intervals = pack("!III", timers.refresh, timers.retry, timers.expire) if version else b""
    return encode(version, Type.END_OF_DATA, session_id, serial.to_bytes(4) + intervals)


def error_report(version: int, code: ErrorCode, cause: bytes, text: str) -> bytes:
    message = text.encode()
    body = len(cause).to_bytes(4) + cause + len(message).to_bytes(4) + message
    return encode(version, Type.ERROR_REPORT, code, body)


def rejects_aspa(report: bytes) -> bool:
    """Whether a router's report is about an ASPA PDU. The code varies with what it misread.

    OpenBGPD 7.8 to 8.3 enclose only the PDU's header, and later releases all or part of the PDU.
    """
    if int.from_bytes(report[8:12]):
        return report[13] == Type.ASPA
    return "aspa" in describe_error_report(report).lower()


def describe_error_report(report: bytes) -> str:
    """What a router's report says. The lengths inside the report are not trusted."""
    code = int.from_bytes(report[2:4])
    name = ErrorCode(code).name.replace("_", " ").lower() if code <= max(ErrorCode) else "unknown"
    start = 16 + int.from_bytes(report[8:12])
    text = report[start : start + 200].decode(errors="replace").rstrip("\0")
    return f"error {code} ({name})" + (f": {text}" if text else "")
