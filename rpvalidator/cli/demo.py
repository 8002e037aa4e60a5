"""`rpvalidator demo`."""

import os
import shlex
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import click

from rpvalidator.cli.aspas import print_aspas
from rpvalidator.cli.keys import print_keys
from rpvalidator.cli.output import last_result
from rpvalidator.cli.sync import summary_line
from rpvalidator.cli.value_types import PATH
from rpvalidator.cli.vrps import print_vrps
from rpvalidator.cli.warnings import print_findings
from rpvalidator.lab.authority import Authority, Practice, trust_anchor
from rpvalidator.lab.https_server import Server
from rpvalidator.lab.repository import Repository
from rpvalidator.lab.warnings import LETTERS, publish_with_warning
from rpvalidator.model.errors import InputError
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.store.connection import DATABASE_NAME
from rpvalidator.store.result import listings, served_payloads
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import Settings


# The demo ignores the variable and the configuration file, which name the real data directory.
@click.command("demo")
@click.option("--data-dir", type=PATH, metavar="DIR", help="[default: a new temporary directory]")
def command(data_dir: Path | None) -> None:
    """Sync and query a small built-in RPKI, without a network."""
    data_dir = _own_directory(data_dir or click.get_current_context().meta.get("data_dir"))
    tal = data_dir / "demo.tal"
    os.environ["no_proxy"] = "127.0.0.1"
    with TemporaryDirectory() as scratch, Server(Path(scratch)) as server:
        _heading(f"Issuing a small RPKI, and serving it over RRDP at {server.url}")
        anchor = _trust_anchor(server)
        holders = {letter: _holder(anchor, letter) for letter in LETTERS if letter != "B"}
        anchor.publish_changes()
        anchor.repository.write_rrdp(server.root)
        tal.write_text(anchor.tal(server.url + "demo.cer"))
        bundle = server.root / "ca.pem"
        server.issuer.cert_pem.write_to_path(str(bundle))
        settings = Settings(
            data_dir, (tal,), rsync=False, ca_bundle=bundle, allow_dubious_hosts=True
        )
        print(summary_line(synchronise(replace(settings, reconfigure=True))))  # the keys are new

        _heading("Breaking seven publication points, and syncing again")
        anchor.practice.now += HOUR
        holders["B"] = _holder(anchor, "B")
        anchor.publish()
        for letter, what in LETTERS.items():
            print(f"{holders[letter].name}: {what}")
            publish_with_warning(holders[letter], letter)
        anchor.repository.write_rrdp(server.root)
        print(summary_line(synchronise(settings)))
    _show(data_dir)

    place = f"--data-dir {shlex.quote(str(data_dir))}"
    _heading("Commands to try next")
    print(f"rpvalidator status {place}")
    print(f"rpvalidator explain {place} 10.2.0.0/16")
    print(f"rpvalidator vrps {place} --prefix 192.0.2.0/24")
    print(f"rpvalidator warnings {place} --letter D --format json")
    print("# Under the draft's policy, holder-b gains its VRP, and holders c and d lose theirs:")
    print(
        f"rpvalidator sync {place} --tal {shlex.quote(str(tal))} --offline --manifest-policy warn"
    )


def _trust_anchor(server: Server) -> Authority:
    """With one valid ISP below it."""
    practice = Practice(int(time.time()) - 2 * HOUR, manifest_life=30 * DAY)
    repository = Repository("rsync://rpki.demo.invalid/repository/", server.url)
    resources = "10.0.0.0/8", "192.0.2.0/24", "2001:db8::/32", "AS64496-AS64511"
    anchor = trust_anchor("demo", practice, repository, *resources)
    (server.root / "demo.cer").write_bytes(repository.files[anchor.certificate_uri])
    isp = anchor.ca("isp", "192.0.2.0/24", "2001:db8::/32", "AS64496")
    isp.roa(64496, "192.0.2.0/24", "2001:db8::/32-48")
    isp.router(64496)
    isp.aspa(64496, 64510, 64511)
    return anchor


def _holder(anchor: Authority, letter: str) -> Authority:
    """The CA that will cause one of the warnings."""
    number = list(LETTERS).index(letter) + 1
    holder = anchor.ca(f"holder-{letter.lower()}", f"10.{number}.0.0/16")
    holder.roa(64496 + number, f"10.{number}.0.0/16")
    return holder


def _own_directory(chosen: Path | None) -> Path:
    if chosen is None:
        return Path(mkdtemp(prefix="rpvalidator-demo-"))
    if (chosen / DATABASE_NAME).exists() and not _holds_a_demo(chosen):
        raise InputError(f"{chosen} holds real results; give the demo a directory of its own")
    chosen.mkdir(parents=True, exist_ok=True)
    return chosen


def _holds_a_demo(data_dir: Path) -> bool:
    with last_result(data_dir) as published:
        names = [anchor.name for anchor in published.run.trust_anchors]
    return names == ["demo"] and (data_dir / "demo.tal").exists()


def _show(data_dir: Path) -> None:
    with last_result(data_dir) as published:
        _heading("Warnings")
        print_findings(listings.findings(published), "table")
        _heading("VRPs: each broken point serves its last good copy, and holder-b never had one")
        print_vrps(served_payloads.vrps(published), "table")
        _heading("Router keys")
        print_keys(served_payloads.router_keys(published), "table")
        _heading("ASPAs")
        print_aspas(served_payloads.aspas(published), "table")


def _heading(text: str) -> None:
    click.secho(f"\n== {text}", bold=True)
