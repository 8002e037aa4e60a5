"""`rpvalidator lab`."""

import shlex
import sys
import time
from importlib.resources import files
from pathlib import Path
from urllib.request import getproxies

import click

from rpvalidator.checklists.hashing import PATH_AS_TYPED, hash_files
from rpvalidator.cli.output import say, write_result
from rpvalidator.cli.value_types import FILE, PATH, Parsed
from rpvalidator.lab.build import build
from rpvalidator.lab.checklists import sign_checklist
from rpvalidator.lab.directory import LabDirectory
from rpvalidator.lab.plan_file import parse_life, read_plan
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Resources
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time


@click.group("lab")
def command() -> None:
    """Run a trust anchor of your own, valid or with chosen defects."""


@command.command("example")
def print_example() -> None:
    """Print a commented plan that works as it is."""
    sys.stdout.write(files("rpvalidator.lab").joinpath("example.toml").read_text())


@command.command("build")
@click.argument("plan_file", metavar="PLAN", type=PATH)
@click.option("--out", required=True, type=PATH, metavar="DIR", help="The lab's directory.")
def build_plan(plan_file: Path, out: Path) -> None:
    """Issue a plan as DIR/NAME.tal, DIR/mirror/ and DIR/rrdp/.

    Building again keeps the keys, renews what is near expiry and revokes what the plan omits.

    \b
    Exit 0   built
    Exit 1   DIR could not be written
    Exit 2   the plan or DIR was refused
    Exit 75  another build is using DIR
    """
    plan, lab = read_plan(plan_file), LabDirectory(out)
    built = build(plan, lab, int(time.time()))
    for name in built.too_late_for_b:
        say(f"rpvalidator: note: a validator that holds a manifest of {name!r} reports A, not B")
    outcomes = "issued", "renewed", "kept", "withdrawn"
    say(
        f"Built {counted(len(plan.cas), 'CA')} as RRDP serial {built.state.serial}: "
        f"{', '.join(f'{built.tally[each]:,} {each}' for each in outcomes)}; "
        f"build again before {format_time(built.next_update)}"
    )
    if built.state.build == 1:
        say(f"Try: {_sync_command(lab, built.state.anchors, '--mirror', out / 'mirror')}")


@command.command("serve")
@click.argument("directory", metavar="DIR", type=PATH)
def serve_directory(directory: Path) -> None:
    """Serve a built lab over RRDP on loopback.

    The command to sync from the lab is printed. The port comes from `rrdp` in the plan. Each new
    build is served at once.
    """
    from rpvalidator.lab.https_server import Site

    lab = LabDirectory(directory)
    site = Site(lab)
    site.log = lambda path, status: say(f"{status} {path}")
    options = "--ca-bundle", site.bundle, "--allow-dubious-hosts", "--no-rsync"
    direct = "no_proxy=127.0.0.1,localhost " if getproxies().keys() & {"https", "all"} else ""
    try:
        say(f"Serving {site.state.rrdp}notification.xml until interrupted. Sync with:")
        print(direct + _sync_command(lab, site.state.anchors, *options), flush=True)
        site.serve_forever()
    except KeyboardInterrupt:
        pass
    finally:
        site.server_close()


@command.command("sign-checklist")
@click.argument("directory", metavar="DIR", type=PATH)
@click.argument("paths", nargs=-1, required=True, metavar="FILE...", type=PATH_AS_TYPED)
@click.option("--ca", required=True, metavar="NAME", help="The CA that issues the checklist.")
@click.option(
    "--resource",
    "items",
    required=True,
    multiple=True,
    metavar="RESOURCE",
    help="Sign with this prefix, AS number or range. Repeatable.",
)
@click.option("--out", required=True, type=FILE, metavar="SIG", help="The checklist to write.")
@click.option(
    "--life",
    type=Parsed("duration", parse_life),
    default="30d",
    show_default=True,
    help="How long the checklist is valid.",
)
@click.option("--filename-unaware", is_flag=True, help="List the files without their names.")
def sign_files(
    directory: Path,
    paths: tuple[str, ...],
    ca: str,
    items: tuple[str, ...],
    out: Path,
    life: int,
    filename_unaware: bool,
) -> None:
    """Sign a checklist of files under a CA of a built lab.

    FILE may be - for standard input, which is listed without a name. The lab is not changed.
    """
    resources = Resources.parse(*items)
    entries = [each.entry for each in hash_files(paths, filename_unaware=filename_unaware)]
    if out.exists() and any(path != "-" and out.samefile(path) for path in paths):
        raise InputError(f"{out} is one of the files to list; choose another --out")
    if out.exists() and out.resolve().is_relative_to(directory.resolve()) and out.suffix != ".sig":
        raise InputError(f"{out} is part of the lab; choose another --out")
    now = int(time.time())
    signed = sign_checklist(LabDirectory(directory), ca, resources, entries, now, life)
    write_result([signed], None if out == Path("-") else out)
    say(f"Signed {counted(len(entries), 'file')} with {resources}, until {format_time(now + life)}")


def _sync_command(lab: LabDirectory, anchors: list[str], *options: str | Path) -> str:
    """The command names its own data directory, so that routers never get the lab's result."""
    words: list[str | Path] = ["rpvalidator", "sync", "--data-dir", lab.root / "data"]
    for anchor in anchors:
        words += "--tal", lab.tal(anchor)
    return shlex.join(
        str(word.absolute()) if isinstance(word, Path) else word for word in (*words, *options)
    )
