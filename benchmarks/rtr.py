"""Serving the global table to routers, beside StayRTR. `make bench-rtr`."""

import argparse
import json
import selectors
import shutil
import socket
import struct
import subprocess
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import psutil

from benchmarks import vrp_table
from benchmarks.measure import RPVALIDATOR, loopback_environment, machine, report, tree_megabytes

_RESET_QUERY = struct.pack("!BBHI", 1, 2, 0, 8)
_END_OF_DATA = 24  # its length
_ROUTERS = 200
_PATIENCE = 300


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def connect(port: int) -> socket.socket:
    return socket.create_connection(("127.0.0.1", port), _PATIENCE)


def ask(router: socket.socket, query: bytes) -> bytearray:
    """The answer, up to End of Data. It is parsed later, so that the client costs little."""
    router.sendall(query)
    answer = bytearray()
    while not (answer[-24:-22] == b"\1\7" and answer[-20:-16] == _END_OF_DATA.to_bytes(4)):
        data = router.recv(1 << 20)
        answer += data
        if not data or answer[1:2] in (b"\x08", b"\x0a"):
            raise ConnectionError(f"the server answered {bytes(answer[:60])!r}")
    return answer


def since(answer: bytearray) -> bytes:
    """The Serial Query that follows an answer."""
    return b"\1\1" + answer[-22:-20] + (12).to_bytes(4) + answer[-16:-12]


def prefix_pdus(answer: bytearray) -> list[bytes]:
    found, start = [], 0
    while start < len(answer):
        end = start + int.from_bytes(answer[start + 4 : start + 8])
        if answer[start + 1] in (4, 6):
            found.append(bytes(answer[start:end]))
        start = end
    return sorted(found)


def full_table(port: int) -> tuple[float, bytearray]:
    started = time.perf_counter()
    with connect(port) as router:
        answer = ask(router, _RESET_QUERY)
    return time.perf_counter() - started, answer


@contextmanager
def running(name: str, command: Sequence[str | Path], port: int) -> Iterator[int]:
    """Yields the process's id once it has given a table."""
    started = time.perf_counter()
    with subprocess.Popen(
        command, env=loopback_environment(), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            while not _gives_a_table(port):
                if process.poll() is not None or time.perf_counter() > started + _PATIENCE:
                    raise SystemExit(f"{name} did not start")
                time.sleep(0.05)
            print(f"{name}: first table {time.perf_counter() - started:.2f} s after starting")
            yield process.pid
        finally:
            process.kill()


def _gives_a_table(port: int) -> bool:
    try:
        full_table(port)
    except ConnectionError:
        return False
    return True


def one_at_a_time(name: str, port: int, pid: int) -> tuple[float, bytearray]:
    tables = [full_table(port) for _ in range(3)]
    seconds = median(each for each, _ in tables)
    print(f"{name}: a full table in {seconds:.3f} s, {tree_megabytes(pid):.0f} MB", flush=True)
    return seconds, tables[0][1]


def all_at_once(port: int, pid: int, size: int) -> None:
    server = psutil.Process(pid)
    before = peak = server.memory_info().rss / 1e6
    buffer, started = bytearray(1 << 20), time.perf_counter()
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        owed = {stack.enter_context(connect(port)): size for _ in range(_ROUTERS)}
        for router in owed:
            router.sendall(_RESET_QUERY)
            selector.register(router, selectors.EVENT_READ, router)
        time.sleep(1)  # none reads at first, which is the hardest case for the server's memory
        while selector.get_map():
            peak = max(peak, server.memory_info().rss / 1e6)
            for key, _ in selector.select():
                owed[key.data] -= (count := key.data.recv_into(buffer))
                if not count:
                    raise SystemExit("a router was dropped before it had the table")
                if not owed[key.data]:
                    selector.unregister(key.data)
    print(f"{_ROUTERS} routers at once: {time.perf_counter() - started:.1f} s, {peak:.0f} MB")
    report(
        "Growth for each, as a share of the table", (peak - before) * 1e6 / _ROUTERS / size, 0.05
    )


def small_change(port: int, pid: int, data_dir: Path, asn: int) -> float:
    """From the commit of a run with ten more VRPs until a router has them."""
    while psutil.Process(pid).cpu_percent(0.5) > 10:  # real runs are minutes apart
        pass
    with connect(port) as router:
        query = since(ask(router, _RESET_QUERY))
        added = [(asn, f"240.0.{number}.0/24", 24) for number in range(10)]
        published = vrp_table.publish(data_dir, added)
        while not (changes := prefix_pdus(ask(router, query))):
            if time.perf_counter() > published + _PATIENCE:
                raise SystemExit("the change never came")
            time.sleep(0.02)
    if len(changes) != len(added):
        raise SystemExit(f"{len(changes)} changes came, not {len(added)}")
    return time.perf_counter() - published


def during_downloads(port: int, http_port: int) -> None:
    def download(path: str) -> int:
        connection = HTTPConnection("127.0.0.1", http_port, timeout=_PATIENCE)
        connection.request("GET", path)
        if (response := connection.getresponse()).status != 200:
            raise SystemExit(f"{path} was answered with {response.status}")
        return sum(map(len, iter(lambda: response.read(1 << 20), b"")))

    with connect(port) as router, ThreadPoolExecutor(4) as threads:
        query, waits = since(ask(router, _RESET_QUERY)), []
        downloads = [threads.submit(download, path) for path in ("/json", "/csv") * 2]
        while not all(each.done() for each in downloads):
            started = time.perf_counter()
            ask(router, query)
            waits.append(time.perf_counter() - started)
            time.sleep(0.02)
    print(
        f"While {sum(each.result() for each in downloads) / 1e6:.0f} MB are exported over HTTP, a "
        f"Serial Query takes {median(waits) * 1e3:.1f} ms, and at worst {max(waits) * 1e3:.0f} ms"
    )


def peak_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def run_ours(data_dir: Path) -> tuple[float, bytearray]:
    port, http_port = free_port(), free_port()
    command = [*RPVALIDATOR, "serve", "--no-sync", f"--data-dir={data_dir}"]
    command += [f"--rtr=127.0.0.1:{port}", f"--http=127.0.0.1:{http_port}"]
    with running("Ours", command, port) as pid:
        seconds, table = one_at_a_time("Ours", port, pid)
        all_at_once(port, pid, len(table))
        delays = [small_change(port, pid, data_dir, asn) for asn in range(64496, 64501)]
        report("A small change, from published to received", median(delays), 2, " s")
        during_downloads(port, http_port)
        report("Memory, at its peak in all of this", peak_megabytes(pid), 300, " MB")
    return seconds, table


def run_peer(program: str, vrps: list[vrp_table.Triple], file: Path) -> tuple[float, bytearray]:
    roas = [{"asn": asn, "prefix": prefix, "maxLength": most} for asn, prefix, most in vrps]
    file.write_text(json.dumps({"metadata": {}, "roas": roas}))
    port = free_port()
    command = [program, f"-cache={file}", "-checktime=false", "-protocol=1"]
    command += [f"-bind=127.0.0.1:{port}", f"-metrics.addr=127.0.0.1:{free_port()}"]
    with running("StayRTR", command, port) as pid:
        return one_at_a_time("StayRTR", port, pid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vrps", type=int, help="invent this many, in place of the real ones")
    parser.add_argument("--no-peer", dest="peer", action="store_false", help="skip StayRTR")
    options = parser.parse_args()
    peer = shutil.which("stayrtr") if options.peer else None
    if options.peer and not peer:
        raise SystemExit("stayrtr is not installed; install it, or pass --no-peer")
    real = options.vrps is None and vrp_table.REAL.exists()
    count = options.vrps or vrp_table.REAL_COUNT
    vrps = vrp_table.real_vrps() if real else vrp_table.invented_vrps(count)
    print(f"{len(vrps):,} {'real' if real else 'invented'} VRPs on {machine()}", flush=True)

    with TemporaryDirectory(prefix="rpvalidator-bench-") as name:
        vrp_table.publish(Path(name) / "data", vrps)
        our_time, ours = run_ours(Path(name) / "data")
        if peer:
            their_time, theirs = run_peer(peer, vrps, Path(name) / "vrps.json")
            if (pdus := prefix_pdus(ours)) != prefix_pdus(theirs):
                raise SystemExit("the two servers sent different PDUs")
            print(f"Both sent the same {len(pdus):,} prefix PDUs")
            report("A full table, as a ratio", our_time / their_time, 0.1)


if __name__ == "__main__":
    main()
