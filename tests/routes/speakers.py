"""BGP messages, and FRR, BIRD and OpenBGPD on loopback with two neighbours that the test plays."""

import ipaddress
import os
import socket
import struct
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.support.outside import accepts, eventually, free_port, program
from tests.support.routers import mrt_record, running

LOCAL_AS = 64496
OWN = ["198.51.100.0/24", "2001:db8:ffff::/48"]
NEIGHBOURS = {"127.0.0.2": 64500, "127.0.0.3": LOCAL_AS}
EXTERNAL, INTERNAL = NEIGHBOURS

# The neighbour, the prefix, the path, and the origin that RFC 6811 2 gives it.
# Current BIRD and OpenBGPD drop a path with an AS_SET, unless they are told to allow it.
LEARNT = [
    (EXTERNAL, "0.0.0.0/0", [64500], 64500),
    (EXTERNAL, "10.1.0.0/16", [64500, 64512], 64512),
    (INTERNAL, "10.1.0.0/16", [64501, 64513], 64513),
    (EXTERNAL, "10.2.0.0/16", [64500, {64514, 64515}], None),
    (EXTERNAL, "10.3.0.0/16", [64500, {64514, 64515}, 32768], 32768),
    (INTERNAL, "10.4.0.0/16", [], LOCAL_AS),
    (EXTERNAL, "192.168.100.128/25", [64500, *[4200000000] * 30, 70000], 70000),
    (INTERNAL, "192.168.100.128/25", [100], 100),
    (EXTERNAL, "2001:db8::/32", [64500, 64512], 64512),
    (EXTERNAL, "2001:db8:1111:2222:3333:4444:5555:0/112", [64500, 70000], 70000),
    (INTERNAL, "2001:db8:1111:2222:3333:4444:5555:0/112", [], LOCAL_AS),
]


def message(kind, body):
    return b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body


def attribute(code, value, flags=0x40):
    return bytes([flags, code, len(value)]) + value


def update(attributes, nlri=b""):
    return message(2, struct.pack("!HH", 0, len(attributes)) + attributes + nlri)


def packed_prefix(prefix):
    network = ipaddress.ip_network(prefix)
    return bytes([network.prefixlen]) + network.network_address.packed[: -(network.prefixlen // -8)]


def packed_path(path, size="I"):
    """A number or a list is an AS_SEQUENCE, a set an AS_SET, and a tuple an AS_CONFED_SEQUENCE."""
    segments = [[each] if isinstance(each, int) else each for each in path]
    kinds = {set: 1, list: 2, tuple: 3}
    return b"".join(
        struct.pack(f"!BB{len(each)}{size}", kinds[type(each)], len(each), *each)
        for each in segments
    )


def mrt_update(attributes, nlri=b"\x08\x0a", subtype=4):
    """A BGP4MP record of a session with AS64500. Some subtypes have two-octet AS numbers."""
    ends = struct.pack("!HH" if subtype in (1, 6, 8, 10) else "!II", 64500, LOCAL_AS)
    return mrt_record(16, subtype, ends + b"\0\0\0\1" + bytes(8) + update(attributes, nlri))


def _announcement(neighbour, prefix, path):
    attributes = attribute(1, b"\0") + attribute(2, packed_path(path))
    attributes += attribute(4, struct.pack("!I", 4000000000 if len(path) > 2 else 7), 0x80)
    if neighbour == INTERNAL:
        attributes += attribute(5, struct.pack("!I", 100))
    if ":" not in prefix:
        return update(attributes + attribute(3, bytes([192, 0, 2, 1])), packed_prefix(prefix))
    next_hop = ipaddress.ip_address("2001:db8:aaaa:bbbb:cccc:dddd:eeee:1").packed
    reach = b"\0\2\1\x10" + next_hop + b"\0" + packed_prefix(prefix)
    return update(attributes + attribute(14, reach, 0x80))


def _session(neighbour, port):
    """An established session, or None if the router is not ready for it."""
    asn = NEIGHBOURS[neighbour]
    capabilities = b"\1\4\0\1\0\1" + b"\1\4\0\2\0\1" + struct.pack("!BBI", 65, 4, asn)
    options = bytes([len(capabilities) + 2, 2, len(capabilities)]) + capabilities
    opening = struct.pack("!BHH", 4, asn, 180) + socket.inet_aton(neighbour) + options
    with ExitStack() as stack:
        try:
            link = stack.enter_context(
                socket.create_connection(("127.0.0.1", port), 10, (neighbour, 0))
            )
            link.sendall(message(1, opening))
            for expected in (1, 4):  # OPEN, then KEEPALIVE
                header = link.recv(19, socket.MSG_WAITALL)
                if header[18:] != bytes([expected]):
                    return None
                if expected == 1:
                    link.recv(int.from_bytes(header[16:18]) - 19, socket.MSG_WAITALL)
                    link.sendall(message(4, b""))
        except ConnectionError:
            return None
        stack.pop_all()
        return link


@contextmanager
def _fed(directory, port, client, is_complete):
    """Announces `LEARNT`, and yields a function that runs the router's client."""

    def ask(*words):
        command = [program(client[0]), *client[1:], *words]
        return subprocess.run(command, cwd=directory, capture_output=True, text=True).stdout

    eventually(lambda: accepts(port))
    with ExitStack() as stack:
        for neighbour in NEIGHBOURS:
            link = stack.enter_context(eventually(lambda at=neighbour: _session(at, port)))
            link.sendall(b"".join(_announcement(*r[:3]) for r in LEARNT if r[0] == neighbour))
        eventually(lambda: is_complete(ask))
        yield ask


@contextmanager
def frr(directory):
    neighbours = "".join(
        f"neighbor {address} remote-as {asn}\nneighbor {address} passive\n"
        for address, asn in NEIGHBOURS.items()
    )
    (directory / "frr.conf").write_text(
        f"router bgp {LOCAL_AS} view test\nbgp router-id 192.0.2.9\nno bgp ebgp-requires-policy\n"
        f"no bgp network import-check\n{neighbours}"
        f"address-family ipv4 unicast\nnetwork {OWN[0]}\nexit-address-family\n"
        f"address-family ipv6 unicast\nnetwork {OWN[1]}\n"
        + "".join(f"neighbor {address} activate\n" for address in NEIGHBOURS)
    )
    port = free_port()
    places = ["-f", directory / "frr.conf", "-i", directory / "pid", "--vty_socket", "."]
    bgpd = str(Path(program("zebra")).with_name("bgpd"))  # OpenBGPD's has the same name
    with (
        running(bgpd, "-SZ", "-l", "127.0.0.1", "-p", port, "-P", 0, *places, cwd=directory),
        _fed(
            directory,
            port,
            ["vtysh", "--vty_socket", ".", "-d", "bgpd", "-c"],
            lambda ask: ask("show bgp view test all json").count('"path"') == len(LEARNT + OWN),
        ) as ask,
    ):
        yield ask


@contextmanager
def bird(directory):
    port = free_port()
    channels = "ipv4 { import all; export none; }; ipv6 { import all; export none; };"
    (directory / "bird.conf").write_text(
        "router id 192.0.2.9;\n"
        f"protocol static {{ ipv4; route {OWN[0]} blackhole; }}\n"
        f"protocol static {{ ipv6; route {OWN[1]} blackhole; }}\n"
        + "".join(
            f"protocol bgp {{ local 127.0.0.1 port {port} as {LOCAL_AS}; strict bind; passive;"
            f"neighbor {address} as {asn}; multihop; allow as sets; {channels} }}\n"
            for address, asn in NEIGHBOURS.items()
        )
    )
    with (
        running("bird", "-f", "-c", "bird.conf", "-s", "bird.ctl", cwd=directory),
        _fed(
            directory,
            port,
            ["birdc", "-s", "bird.ctl"],
            lambda ask: ask("show route").count("[bgp") == len(LEARNT),
        ) as ask,
    ):
        yield ask


@contextmanager
def openbgpd(directory):
    program("bgpctl")
    if os.geteuid():
        pytest.skip("OpenBGPD only runs as root")
    Path("/run/openbgpd").mkdir(exist_ok=True)  # it changes root to here; its unit would make it
    port = free_port()
    (directory / "bgpd.conf").write_text(
        f'AS {LOCAL_AS}\nrouter-id 192.0.2.9\nfib-update no\nreject as-set no\nsocket "bgpd.sock"\n'
        f"listen on 127.0.0.1 port {port}\nnetwork {OWN[0]}\nnetwork {OWN[1]}\n"
        + "".join(
            f"neighbor {address} {{\nremote-as {asn}\npassive\n"
            "announce IPv4 unicast\nannounce IPv6 unicast\n}\n"
            for address, asn in NEIGHBOURS.items()
        )
        + "allow from any\n"
    )
    (directory / "bgpd.conf").chmod(0o600)
    with (
        running("bgpd", "-d", "-f", "bgpd.conf", cwd=directory),
        _fed(
            directory,
            port,
            ["bgpctl", "-s", "bgpd.sock"],
            lambda ask: ask("show", "rib").count("/") == len(LEARNT + OWN),
        ) as ask,
    ):
        yield ask
