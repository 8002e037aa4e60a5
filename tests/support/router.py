"""A router's side of RTR, written from the specification's diagrams and strict about all of it."""

import io
import socket
import struct
from dataclasses import dataclass, field
from ipaddress import ip_address

from rpvalidator.rtr.session import Session, Terms

TERMS = Terms(first_session_id=65535)

NOTIFY, SERIAL_QUERY, RESET_QUERY, RESPONSE, IPV4, IPV6 = 0, 1, 2, 3, 4, 6
END, CACHE_RESET, KEY, ERROR, ASPA = 7, 8, 9, 10, 11


@dataclass
class Pdu:
    version: int
    type: int
    field: int
    body: bytes


def reset_query(version):
    return struct.pack("!BBHI", version, RESET_QUERY, 0, 8)


def serial_query(version, session_id, serial):
    return struct.pack("!BBHII", version, SERIAL_QUERY, session_id, 12, serial)


def read_pdu(stream):
    header = stream.read(8)
    if not header:
        return None
    version, kind, extra, length = struct.unpack("!BBHI", header)
    assert 8 <= length <= 65535
    body = stream.read(length - 8)
    assert len(body) == length - 8
    return Pdu(version, kind, extra, body)


@dataclass
class Holdings:
    """What a router holds. A duplicate, an unknown withdrawal or a wrong order fails the test."""

    version: int
    vrps: set = field(default_factory=set)
    keys: set = field(default_factory=set)
    aspas: dict = field(default_factory=dict)
    session_id: int = None
    serial: int = None
    timers: tuple = ()

    def take(self, pdus):
        """Apply one answer, and return how many payload PDUs it had."""
        first, *payloads, last = pdus
        assert (first.type, first.body, last.type, last.field) == (RESPONSE, b"", END, first.field)
        assert {pdu.version for pdu in pdus} == {self.version}
        assert len(last.body) == (16 if self.version else 4)
        appliers = {IPV4: self._prefix, IPV6: self._prefix, KEY: self._key, ASPA: self._aspa}
        places = [(pdu.type, *appliers[pdu.type](pdu)) for pdu in payloads]
        assert places == sorted(set(places))
        self.session_id = first.field
        self.serial, *self.timers = struct.unpack(f"!{len(last.body) // 4}I", last.body)
        return len(payloads)

    def _prefix(self, pdu):
        layout = "!BBBB4sI" if pdu.type == IPV4 else "!BBBB16sI"
        flag, length, most, zero, address, asn = struct.unpack(layout, pdu.body)
        assert pdu.field == zero == 0
        self._change(self.vrps, flag, (asn, f"{ip_address(address)}/{length}", most))
        order = (int.from_bytes(address), most, length, asn)
        return 1 - flag, *(-each if flag else each for each in order)

    def _key(self, pdu):
        assert self.version >= 1 and pdu.field in (0, 256)
        ski, asn, key = pdu.body[:20], int.from_bytes(pdu.body[20:24]), pdu.body[24:]
        self._change(self.keys, pdu.field >> 8, (asn, ski, key))
        return not pdu.field, ski, len(key), key, asn

    def _aspa(self, pdu):
        assert self.version >= 2 and pdu.field in (0, 256)
        customer, *providers = struct.unpack(f"!{len(pdu.body) // 4}I", pdu.body)
        assert bool(providers) == bool(pdu.field) and providers == sorted(set(providers))
        if providers:
            assert self.aspas.get(customer) != tuple(providers)
            self.aspas[customer] = tuple(providers)
        else:
            del self.aspas[customer]
        return not pdu.field, customer

    @staticmethod
    def _change(held, flag, item):
        assert flag in (0, 1) and (item in held) != flag
        held ^= {item}


def exchange(session, cache_version, data):
    """The PDUs that come back, and why the session ended, if it did."""
    session.receive(data)
    replies = list(iter(lambda: session.next_reply(cache_version), None))
    stream = io.BytesIO(b"".join(part for reply in replies for part in reply.pdus))
    return list(iter(lambda: read_pdu(stream), None)), replies[-1].ends_because if replies else None


def ask(cache_version, query):
    return exchange(Session(TERMS), cache_version, query)[0]


def loaded(cache_version, version=2):
    held = Holdings(version)
    held.take(ask(cache_version, reset_query(version)))
    return held


class Router:
    def __init__(self, port, version=2, source="127.0.0.1", tls=None):
        self.socket = socket.create_connection(("127.0.0.1", port), 30, (source, 0))
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="localhost")
        self.stream = self.socket.makefile("rb")
        self.held = Holdings(version)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stream.close()
        self.socket.close()

    def read(self):
        """The next PDU, or None once the cache has closed the connection."""
        try:
            return read_pdu(self.stream)
        except ConnectionResetError:
            return None

    def ask(self, query):
        self.socket.sendall(query)
        pdus = []
        while not pdus or pdus[-1].type not in (END, CACHE_RESET, ERROR):
            pdu = read_pdu(self.stream)
            if pdu is None:
                raise ConnectionResetError
            if pdus or pdu.type != NOTIFY:
                pdus.append(pdu)
        return pdus

    def reset(self):
        self.held = Holdings(self.held.version)
        self.held.take(self.ask(reset_query(self.held.version)))
        return self.held

    def update(self):
        held = self.held
        return held.take(self.ask(serial_query(held.version, held.session_id, held.serial)))
