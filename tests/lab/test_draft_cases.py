"""The arrangements of draft-ietf-sidr-arch-02, each as rpki-client sees it too."""

from base64 import b64encode

import pytest

from rpvalidator.lab.directory import LabDirectory
from rpvalidator.lab.https_server import Site
from tests.support.outside import free_port
from tests.support.peer import run_rpki_client
from tests.support.plans import Planned, roa


def ca(name, issuer, *resources):
    above = f'issuer = "{issuer}"' if issuer else ""
    return f'[[ca]]\nname = "{name}"\n{above}\nresources = {list(resources)}\n'


def origins(seen):
    return {(vrp.asn, vrp.prefix, vrp.ta) for vrp in seen.full_vrps}


def agree(planned, seen, bundle=None):
    theirs = run_rpki_client(planned.out, bundle)
    assert {tuple(each.values()) for each in theirs["roas"]} == set(seen.full_vrps)
    assert [(key["asn"], key["pubkey"]) for key in theirs["bgpsec_keys"]] == [
        (key.asn, b64encode(key.public_key).decode()) for key in seen.keys
    ]
    return seen


@pytest.fixture
def judge(planned):
    """Builds a plan, serves it, and returns what both validators found over RRDP."""
    settings = f'rsync = "rsync://127.0.0.1:9/lab/"\nrrdp = "https://127.0.0.1:{free_port()}/"'

    def build_and_compare(*parts):
        planned.build(settings, *parts)
        with Site(LabDirectory(planned.out)) as site:
            options = {"ca_bundle": site.bundle, "allow_dubious_hosts": True, "rsync": False}
            return agree(planned, planned.sync(mirror=None, **options), site.bundle)

    return build_and_compare


def test_a_private_anchor_beside_a_public_one(planned, judge):
    """2.5: private space is valid within the organization, and nowhere else."""
    seen = judge(
        ca("public", None, "192.0.2.0/24"),
        ca("isp", "public", "192.0.2.0/24"),
        roa(64496, "192.0.2.0/24"),
        roa(64496, "10.0.0.0/8", 'defect = "overclaim"'),
        ca("private", None, "10.0.0.0/8", "fc00::/7", "AS64512-AS65534"),
        roa(64512, "10.0.0.0/8"),
        roa(64512, "fd00::/8"),
    )
    public = {(64496, "192.0.2.0/24", "public")}
    private = {(64512, "10.0.0.0/8", "private"), (64512, "fd00::/8", "private")}
    assert (origins(seen), seen.codes) == (public | private, {"resources.overclaim"})
    assert origins(planned.sync("outsider", tals=(planned.out / "public.tal",))) == public


def test_a_holder_with_allocations_from_two_issuers(planned, judge):
    """7.1: the allocations cannot be combined, and each is revoked by its own issuer."""
    issuers = [
        ca("registry", None, "192.0.2.0/24", "198.51.100.0/24"),
        ca("one", "registry", "192.0.2.0/24"),
        ca("two", "registry", "198.51.100.0/24"),
    ]
    first = ca("holder-one", "one", "192.0.2.0/25") + roa(64496, "192.0.2.0/25")
    second = ca("holder-two", "two", "198.51.100.0/25") + roa(64496, "198.51.100.0/25")
    combined = ca("both", "one", "192.0.2.0/25", "198.51.100.0/25") + 'defect = "overclaim"'
    seen = judge(*issuers, first, second, combined, roa(64497, "192.0.2.0/25"))
    assert seen.vrps == {(64496, "192.0.2.0/25", 25), (64496, "198.51.100.0/25", 25)}
    assert seen.codes == {"resources.overclaim"}
    keys = [(planned.out / f"keys/holder-{each}.pem").read_bytes() for each in ("one", "two")]
    assert keys[0] != keys[1]

    seen = judge(*issuers, second)
    assert (seen.vrps, seen.codes) == ({(64496, "198.51.100.0/25", 25)}, set())


def test_a_transfer_between_registries(judge):
    """2.6: the receiving registry gets a further CA, under the root of the one that gave."""
    roots = ca("arin", None, "198.51.100.0/24") + ca("lacnic", None, "203.0.113.0/24")
    roots += roa(64497, "203.0.113.0/24")
    moved = "198.51.100.128/25"
    expected = {(64496, moved, "arin"), (64497, "203.0.113.0/24", "lacnic")}
    assert origins(judge(roots, ca("holder", "arin", moved), roa(64496, moved))) == expected

    receiver = ca("lacnic-from-arin", "arin", moved)
    seen = judge(roots, receiver, ca("holder", "lacnic-from-arin", moved), roa(64496, moved))
    assert (origins(seen), seen.codes) == (expected, set())
    holders = [uri.split("/lab/")[1] for uri in seen.statuses if uri.endswith("holder.cer")]
    assert holders == ["lacnic-from-arin/holder.cer"]


@pytest.mark.parametrize("own_ca", [True, False])
def test_a_multi_homed_subscriber(judge, own_ca):
    """7.2.2: the subscriber issues a ROA for each provider, or its first provider does."""
    seen = judge(
        ca("registry", None, "2001:db8::/32"),
        ca("first", "registry", "2001:db8::/36"),
        roa(64496, "2001:db8::/36"),
        ca("subscriber", "first", "2001:db8:1::/48") * own_ca,
        roa(64496, "2001:db8:1::/48"),
        roa(64497, "2001:db8:1::/48"),
    )
    assert seen.codes == set()
    assert seen.vrps == {
        (64496, "2001:db8::/36", 36),
        (64496, "2001:db8:1::/48", 48),
        (64497, "2001:db8:1::/48", 48),
    }


def test_the_example_with_defects_over_rsync(tmp_path, cli, daemon):
    planned = Planned(tmp_path / "planned")
    example = cli("lab", "example").out.replace("rsync://127.0.0.1:8873/lab/", daemon.url + "main/")
    defects = "expired", "not-yet-valid", "revoked", "bad-signature"
    planned.build(
        example.replace("127.0.0.1:8443", "127.0.0.1:9"),
        *(roa(n, "10.1.128.0/20", f'defect = "{each}"') for n, each in enumerate(defects, 1)),
        *(
            ca(letter, "local", "10.9.0.0/16") + f'warning = "{letter}"\n' + roa(9, "10.9.0.0/16")
            for letter in "ABCDEFG"
        ),
    )
    planned.build()
    module = daemon.root / f"127.0.0.1:{daemon.port}/main"
    module.rmdir()
    module.symlink_to(planned.out / f"mirror/127.0.0.1:{daemon.port}/main")
    seen = agree(planned, planned.sync(mirror=None, rrdp=False, allow_dubious_hosts=True))
    assert (len(seen.vrps), len(seen.keys), seen.letters) == (3, 1, "ABCDEFG")
