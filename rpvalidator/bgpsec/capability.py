"""The BGPsec capability, the capabilities that it needs, and their negotiation (RFC 8205 2)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

from rpvalidator.bgpsec.messages import MalformedError, message_body
from rpvalidator.bgpsec.update import AFI_OF_WIDTH, UNICAST
from rpvalidator.model.errors import InputError

_MULTIPROTOCOL = 1  # RFC 4760 8
_EXTENDED_MESSAGES = 6  # RFC 8654 3
_BGPSEC = 7
_FOUR_OCTET_AS = 65  # RFC 6793 3
_LENGTHS = {_MULTIPROTOCOL: 4, _EXTENDED_MESSAGES: 0, _BGPSEC: 3, _FOUR_OCTET_AS: 4}

_VERSION = 0
_SEND = 0x08

_FIXED_FIELDS_OF_OPEN = 10
_CAPABILITIES_PARAMETER = 2  # RFC 5492 4

_IN_AS0 = "no BGP speaker is in AS0 (RFC 7607 2)"


@dataclass(frozen=True, slots=True)
class Capabilities:
    """What one speaker announces. The sets hold AFIs; `send` and `receive` are for version 0."""

    four_octet_as: int | None = None
    multiprotocol: frozenset[int] = frozenset()
    send: frozenset[int] = frozenset()
    receive: frozenset[int] = frozenset()
    extended_messages: bool = False

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Read a list of capabilities. Other codes and other versions of BGPsec are ignored."""
        return cls._from_fields(_fields(data, "capability"))

    @classmethod
    def _from_fields(cls, fields: Iterable[tuple[int, bytes]]) -> Self:
        values: dict[int, list[bytes]] = {code: [] for code in _LENGTHS}
        for code, value in fields:
            if code in values:
                if len(value) != _LENGTHS[code]:
                    raise MalformedError(
                        f"capability {code} has a length of {len(value)}, not {_LENGTHS[code]}"
                    )
                values[code].append(value)
        if bytes(4) in values[_FOUR_OCTET_AS]:
            raise MalformedError(_IN_AS0)
        bgpsec = [each for each in values[_BGPSEC] if each[0] >> 4 == _VERSION]
        return cls(
            next(map(int.from_bytes, values[_FOUR_OCTET_AS]), None),
            frozenset(int.from_bytes(each[:2]) for each in values[_MULTIPROTOCOL]),
            frozenset(int.from_bytes(each[1:]) for each in bgpsec if each[0] & _SEND),
            frozenset(int.from_bytes(each[1:]) for each in bgpsec if not each[0] & _SEND),
            bool(values[_EXTENDED_MESSAGES]),
        )

    @classmethod
    def from_open(cls, message: bytes) -> Self:
        """Read the capabilities of one whole OPEN message (RFC 4271 4.2)."""
        body = message_body(message, "OPEN")
        length, parameters = body[_FIXED_FIELDS_OF_OPEN - 1], body[_FIXED_FIELDS_OF_OPEN:]
        size = 1
        if length and parameters[:1] == b"\xff":  # RFC 9072 2: every length has two octets
            if len(parameters) < 3:
                raise MalformedError("the OPEN message ends within its extended length")
            length, parameters, size = int.from_bytes(parameters[1:3]), parameters[3:], 2
        if length != len(parameters):
            raise MalformedError("the Optional Parameters Length does not fit the OPEN message")
        fields = _fields(parameters, "parameter", size)
        runs = [run for kind, run in fields if kind == _CAPABILITIES_PARAMETER]
        found = cls._from_fields(each for run in runs for each in _fields(run, "capability"))
        # The capability takes the place of My Autonomous System (RFC 6793 4.1).
        if found.four_octet_as is None and not any(body[1:3]):
            raise MalformedError(_IN_AS0)
        return found

    def encode(self) -> bytes:
        """The value of a Capabilities parameter. What RFC 8205 2.2 forbids is refused."""
        if self.four_octet_as == 0:
            raise InputError(_IN_AS0)
        for afi in sorted(self.send | self.receive):
            if afi not in AFI_OF_WIDTH.values():
                raise InputError(f"BGPsec is defined for AFI 1 and 2, and not for {afi}")
            if afi not in self.multiprotocol or self.four_octet_as is None:
                raise InputError(
                    f"BGPsec for AFI {afi} needs four-octet AS numbers, and multiprotocol for it"
                )
        fields = [
            (_MULTIPROTOCOL, afi.to_bytes(2) + bytes([0, UNICAST]))
            for afi in sorted(self.multiprotocol)
        ]
        if self.extended_messages:
            fields.append((_EXTENDED_MESSAGES, b""))
        for direction, families in ((_SEND, self.send), (0, self.receive)):
            first = bytes([_VERSION << 4 | direction])
            fields += [(_BGPSEC, first + afi.to_bytes(2)) for afi in sorted(families)]
        if self.four_octet_as is not None:
            fields.append((_FOUR_OCTET_AS, self.four_octet_as.to_bytes(4)))
        return b"".join(bytes([code, len(value)]) + value for code, value in fields)


def negotiate(sender: Capabilities, receiver: Capabilities) -> frozenset[int]:
    """The AFIs for which `sender` may send a BGPsec_PATH to `receiver` (RFC 8205 2.2 and 7.1)."""
    if sender.four_octet_as is None or receiver.four_octet_as is None:
        return frozenset()
    return sender.send.intersection(
        receiver.receive, sender.multiprotocol, receiver.multiprotocol, AFI_OF_WIDTH.values()
    )


def _fields(data: bytes, name: str, length_size: int = 1) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        middle = start + 1 + length_size
        end = middle + int.from_bytes(data[start + 1 : middle])
        if end > len(data):
            raise MalformedError(f"a {name} runs past the end of its field")
        yield data[start], data[middle:end]
        start = end
