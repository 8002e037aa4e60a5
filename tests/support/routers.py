"""BIRD, OpenBGPD and FRR with no sessions, and MRT dumps made to order."""

import ipaddress
import json
import re
import struct
import subprocess
from contextlib import contextmanager

from tests.support.outside import accepts, eventually, free_port, program


def output_of(name, *arguments):
    done = subprocess.run([program(name), *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def running(name, *arguments, **options):
    command = [name if "/" in name else program(name), *map(str, arguments)]
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def openbgpd_reads(directory, text):
    """The configuration as OpenBGPD prints it back."""
    path = directory / "bgpd.conf"
    path.write_text(f"AS 64496\nrouter-id 192.0.2.1\n{text}")
    path.chmod(0o600)
    return output_of("bgpd", "-nv", "-f", path)


@contextmanager
def bird(directory, configuration):
    """A running BIRD. Yields a function that puts a question to it."""

    def ask(question):
        command = [program("birdc"), "-s", "bird.ctl", question]
        return subprocess.run(command, cwd=directory, capture_output=True, text=True).stdout

    (directory / "bird.conf").write_text(configuration)
    output_of("bird", "-p", "-c", directory / "bird.conf")
    # Relative, because the name of a socket must be short.
    with running("bird", "-f", "-c", "bird.conf", "-s", "bird.ctl", cwd=directory):
        yield ask


def vrps_in_bird(ask):
    routes = re.findall(r"(?m)^(\S+)-(\d+) AS(\d+)", ask("show route table ROAS4 table ROAS6"))
    return {(int(asn), prefix, int(most)) for prefix, most, asn in routes}


def bird_accepts(directory, configuration, filter_name, routes):
    """Those of the (prefix, origin) pairs that a running BIRD lets through the filter."""
    protocols = "".join(
        f"protocol static r{number} {{ ipv{6 if ':' in prefix else 4}; route {prefix} blackhole "
        f"{{ bgp_path = +empty+; bgp_path.prepend({origin}); }}; }}\n"
        for number, (prefix, origin) in enumerate(routes)
    )
    with bird(directory, configuration + protocols) as ask:
        eventually(lambda: ask("show route").count("blackhole") == len(routes))
        shown = ask(f"show route filter {filter_name}")
    return [route for number, route in enumerate(routes) if f"[r{number} " in shown]


def mrt_record(kind, subtype, body):
    return struct.pack("!IHHI", 1_700_000_000, kind, subtype, len(body)) + body


def mrt_table(*routes):
    """Each route is a prefix, a neighbour's AS and a path, in which a set is an AS_SET."""
    peers = b"".join(struct.pack("!B4x4BI", 2, 198, 51, 100, 1, asn) for _, asn, _ in routes)
    records = [mrt_record(13, 1, struct.pack("!4xHH", 0, len(routes)) + peers)]
    for number, (prefix, _, path) in enumerate(routes):
        segments = b"".join(
            struct.pack(f"!BB{len(each)}I", 1, len(each), *each)
            if isinstance(each, set)
            else struct.pack("!BBI", 2, 1, each)
            for each in path
        )
        attributes = bytes([0x40, 1, 1, 0, 0x40, 2, len(segments)]) + segments
        interface = ipaddress.ip_interface(prefix)
        length = interface.network.prefixlen
        body = struct.pack("!IB", number, length) + interface.packed[: (length + 7) // 8]
        body += struct.pack("!HHIH", 1, number, 0, len(attributes)) + attributes
        records.append(mrt_record(13, 2 if interface.version == 4 else 4, body))
    return records


def served_by_stayrtr(directory, *arguments):
    port = free_port()
    address = f"127.0.0.1:{port}"
    with running("stayrtr", "-bind", address, "-metrics.addr", "", *arguments):
        eventually(lambda: accepts(port))
        output_of("rtrdump", "-connect", address, "-file", directory / "dump.json")
    dump = json.loads((directory / "dump.json").read_text())
    vrps = {(each["asn"], each["prefix"], each["maxLength"]) for each in dump["roas"] or ()}
    return vrps, {(each["asn"], each["ski"].upper()) for each in dump.get("bgpsec_keys", ())}
