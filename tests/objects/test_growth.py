"""Decoding is linear in its input, whatever numbers and names the publisher chose."""

import resource
import subprocess
import sys

from rpvalidator.lab import der, extensions
from rpvalidator.model.resources import IPV6_WIDTH, Prefix
from rpvalidator.objects.extensions import read_publication
from tests.support.outside import ROOT
from tests.support.work import assert_linear, work_of

MODULUS = sys.hash_info.modulus

READ_CRL = f"""
import sys
from rpvalidator.objects.crl import decode_crl
revoked = decode_crl(sys.stdin.buffer.read()).revoked
print(*(serial in revoked for serial in ({MODULUS}, {MODULUS + 1}, {MODULUS * 200_000}, 1 << 150)))
"""


def test_crl_whose_serials_have_one_hash(lab):
    def add_entries(draft):
        when = der.time(lab.now)
        serials = range(MODULUS * 200_000, 0, -MODULUS)
        draft.entries = [der.sequence(der.integer(each), when) for each in serials]

    lab.anchor.publish(crl_defect=add_entries)
    read = subprocess.run(
        [sys.executable, "-c", READ_CRL],
        input=lab.repository.files[lab.anchor.directory + lab.anchor.crl_name],
        capture_output=True,
        cwd=ROOT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (20, 20)),
    )
    assert read.stdout == b"True False True False\n"


def test_addresses_with_one_hash_give_prefixes_with_many():
    prefixes = [Prefix(IPV6_WIDTH, (1 << 125) + MODULUS * n, 128) for n in range(1000)]
    assert len(set(map(hash, prefixes))) == 1000


def test_many_directories_and_manifests_in_one_certificate():
    def access(method, location):
        return der.sequence(der.oid(method), der.element(0x86, location.encode()))

    def measure(count):
        value = der.sequence(
            *(access(extensions.CA_REPOSITORY, f"rsync://h/m/{n}/") for n in range(count)),
            *(access(extensions.RPKI_MANIFEST, f"rsync://h/x/{n}.mft") for n in range(count)),
            access(extensions.RPKI_MANIFEST, f"rsync://h/m/{count - 1}/own.mft"),
        )
        assert read_publication(value).manifests == ("own.mft",)
        return work_of(lambda: read_publication(value))

    assert_linear(measure, 100)
