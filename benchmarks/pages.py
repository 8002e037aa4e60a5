"""How long each web page takes. `make bench-answers` includes this.

`python -m benchmarks.pages DATA_DIR` times the pages of a result that is already there.
"""

import argparse
import socket
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

import requests

from benchmarks.measure import RPVALIDATOR, loopback_environment
from rpvalidator.store.result import provenance
from rpvalidator.store.result.published import open_published

_LONGEST_START = 300
_LATE = 0.95  # how far into its list a late page is


def questions(data_dir: Path) -> dict[str, str]:
    """Paths by their names. The CA is the one with the most children."""

    def path(page: str, **given: object) -> str:
        return f"/{page}?{urlencode(given)}"

    def late(rows: list):
        return rows[int(len(rows) * _LATE)]

    with open_published(data_dir, int(time.time())) as published:
        points = {each.id: each for each in provenance.points(published)}
        registry_id, children = Counter(each.parent_id for each in points.values()).most_common()[0]
        registry, holder = points[registry_id], max(points.values(), key=lambda p: p.vrp_count)
        ca, holder_ca = (points[p.parent_id].directory + p.name for p in (registry, holder))
        manifest = registry.directory + provenance.valid_names(published, registry.id, ".mft")[0]
        roa = holder.directory + provenance.valid_names(published, holder.id, ".roa")[0]
        asn, prefix = late(published.query("SELECT asn, prefix FROM point_vrps").fetchall())
        anchors = sorted(published.run.trust_anchors, key=lambda each: each.vrps)
        run, vrps = published.run.id, published.run.counts.vrps
    return {
        "overview": "/",
        "VRPs": "/vrps",
        "VRPs, a late page": path("vrps", offset=int(vrps * _LATE)),
        "VRPs of an AS": path("vrps", asn=asn),
        "VRPs within ::/0": path("vrps", prefix="::/0"),
        "VRPs of the smallest anchor": path("vrps", ta=anchors[0].name),
        "VRPs of the largest anchor": path("vrps", ta=anchors[-1].name),
        "ASPAs": "/aspas",
        "ASPAs with a provider that none has": path("aspas", provider=1),
        "router keys": "/keys",
        f"a CA with {children:,} children": path("ca", uri=ca),
        "its late children": path("ca", uri=ca, offset=int(children * _LATE)),
        "its invalid objects": path("ca", uri=ca, show="objects", status="invalid"),
        "its resources": path("ca", uri=ca, show="resources"),
        "its certificate": path("object", uri=ca),
        "its manifest": path("object", uri=manifest),
        "the CA with the most VRPs": path("ca", uri=holder_ca),
        "a ROA": path("object", uri=roa),
        "repositories": "/repositories",
        "a repository": path("repository", uri=registry.repository),
        "lapses": path("expiring", within="400d"),
        "lapses, a late page": path("expiring", within="400d", offset=int(len(points) * _LATE)),
        "lapses of an AS": path("expiring", within="400d", asn=asn),
        "lapses within a prefix": path("expiring", within="400d", prefix=prefix),
        "warnings": "/warnings",
        "notices": path("warnings", severity="notice"),
        "watched routes": "/watched",
        "the last run's changes": path("changes", run=run),
        "search for a route": path("search", q=f"{prefix} AS{asn}"),
    }


@contextmanager
def serving(data_dir: Path) -> Iterator[str]:
    """Gives the server's URL, once it has loaded the routers' table."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = "{}:{}".format(*free.getsockname())
    command = [*RPVALIDATOR, "serve", "--no-sync", "--quiet", "--data-dir", str(data_dir)]
    command += ["--rtr", "127.0.0.1:0", "--http", address]
    with subprocess.Popen(command, env=loopback_environment()) as server:
        try:
            for _ in range(_LONGEST_START):
                time.sleep(1)
                with suppress(requests.ConnectionError):
                    if "no data yet" not in _get(f"http://{address}/healthz").text:
                        break
            yield f"http://{address}"
        finally:
            server.terminate()


def _get(url: str) -> requests.Response:
    with requests.Session() as session:
        session.trust_env = False  # no proxy
        return session.get(url, timeout=_LONGEST_START)


def time_pages(data_dir: Path) -> None:
    def seconds(url: str) -> float:
        started = time.perf_counter()
        _get(url).raise_for_status()
        return time.perf_counter() - started

    paths = questions(data_dir)
    with serving(data_dir) as url:
        for name, path in paths.items():
            times = [seconds(url + path) for _ in range(5)]
            print(f"  page, {name}: {median(times):.3f} s (first {times[0]:.3f} s)", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    time_pages(parser.parse_args().data_dir)
