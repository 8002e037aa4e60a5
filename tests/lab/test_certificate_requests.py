"""Router certificates from PKCS #10 requests."""

import subprocess
from base64 import b64encode

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from rpvalidator.lab import der, drafts, extensions
from rpvalidator.lab.certificate_request import read_request
from rpvalidator.lab.keys import Key, describe_router_key
from rpvalidator.model.errors import InputError
from tests.support.outside import program
from tests.support.plans import ANCHOR

KEY = ec.generate_private_key(ec.SECP256R1())
KEY_INFO = describe_router_key(KEY.public_key())[0]
ROUTER = '[[ca.router]]\nname = "edge"\nasns = [64512, 64513]\nrequest = "edge.csr"'
EKU = x509.ExtendedKeyUsage([x509.ObjectIdentifier(extensions.BGPSEC_ROUTER)])
SUBJECT = x509.Name.from_rfc4514_string("2.5.4.5=C0000201,CN=ROUTER-0000FC00")


def request(*wanted, key=KEY, digest=hashes.SHA256, password=None, encoding=Encoding.PEM):
    builder = x509.CertificateSigningRequestBuilder(SUBJECT)
    for extension in wanted:
        builder = builder.add_extension(extension, critical=False)
    if password:
        builder = builder.add_attribute(x509.oid.AttributeOID.CHALLENGE_PASSWORD, password)
    return builder.sign(key, digest()).public_bytes(encoding)


def by_hand(version=0, key_info=KEY_INFO, signer=KEY):
    body = der.sequence(der.integer(version), der.sequence(), key_info, der.tagged(0))
    signature = der.bit_string(signer.sign(body, ec.ECDSA(hashes.SHA256())))
    return der.sequence(body, drafts.algorithm("1.2.840.10045.4.3.2", b""), signature)


def compressed():
    point = KEY.public_key().public_bytes(Encoding.X962, serialization.PublicFormat.CompressedPoint)
    algorithm = drafts.algorithm("1.2.840.10045.2.1", der.oid("1.2.840.10045.3.1.7"))
    return der.sequence(algorithm, der.bit_string(point))


def private_key():
    form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return KEY.private_bytes(Encoding.PEM, *form)


def certify(planned, data):
    (planned.root / "edge.csr").write_bytes(data)
    seen = planned.validate(ANCHOR, ROUTER)
    assert (seen.codes, [key.asn for key in seen.keys]) == (set(), [64512, 64513])
    return seen.keys[0], x509.load_der_x509_certificate(planned.files()["local/router-edge.cer"])


@pytest.mark.parametrize(
    "data",
    [
        request(EKU),
        request(encoding=Encoding.DER),
        request().decode().replace("\n", " \r\n").encode("utf-16"),
        by_hand(),
    ],
    ids=["PEM", "DER without extensions", "saved on Windows", "empty subject"],
)
def test_the_key_of_a_request_is_certified(planned, data):
    key, _ = certify(planned, data)
    assert key.public_key == KEY_INFO


def test_a_request_from_keygen_is_certified(planned, cli):
    named = "--asn", 64512, "--router-id", "192.0.2.1"
    ski = cli("bgpsec", "keygen", "--key", planned.root / "made.key", *named).out
    key, certificate = certify(planned, (planned.root / "made.csr").read_bytes())
    assert (key.ski, certificate.subject) == (bytes.fromhex(ski), SUBJECT)


def test_a_ca_bit_and_an_sia_are_not_honoured(planned):
    place = x509.UniformResourceIdentifier("rsync://localhost/a/")
    method = x509.ObjectIdentifier(extensions.CA_REPOSITORY)
    sia = x509.SubjectInformationAccess([x509.AccessDescription(method, place)])
    _, certificate = certify(planned, request(x509.BasicConstraints(True, None), sia, EKU))
    present = {each.oid.dotted_string for each in certificate.extensions}
    assert present & {extensions.BASIC_CONSTRAINTS, extensions.SIA, extensions.EKU} == {
        extensions.EKU
    }
    assert certificate.subject == SUBJECT


def test_a_new_request_from_openssl_replaces_the_certificate(planned):
    _, old = certify(planned, request())
    command = "req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=edge -sha256"
    made = subprocess.run(
        [program("openssl"), *command.split(), "-keyout", planned.root / "edge.key"],
        capture_output=True,
        check=True,
    )
    key, _ = certify(planned, made.stdout)
    assert (
        key.public_key == describe_router_key(x509.load_pem_x509_csr(made.stdout).public_key())[0]
    )
    crl = x509.load_der_x509_crl(planned.files()["local/local.crl"])
    assert crl.get_revoked_certificate_by_serial_number(old.serial_number)


ANY_PURPOSE = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: request(key=Key().private), "not ECDSA on the curve P-256"),
        (lambda: request(key=ec.generate_private_key(ec.SECP384R1())), "curve P-256"),
        (lambda: by_hand(key_info=compressed()), "not an uncompressed point"),
        (lambda: request(digest=hashes.SHA384), "not signed with ecdsa-with-SHA256"),
        (lambda: by_hand(signer=ec.generate_private_key(ec.SECP256R1())), "signature is wrong"),
        (lambda: by_hand(version=1), "version is not 0"),
        (lambda: request(ANY_PURPOSE), "lacks id-kp-bgpsec-router"),
        (lambda: request(x509.BasicConstraints(True, 1)), "pathLengthConstraint"),
        (lambda: request(x509.OCSPNoCheck()), "RFC 6487 6.3 forbids"),
        (lambda: request(password=b"secret"), "attribute 1.2.840.113549.1.9.7"),
        (private_key, "it is a private key"),
        (lambda: b64encode(by_hand()), "not a PKCS #10 request"),
        (lambda: b"", "not a PKCS #10 request"),
    ],
)
def test_a_request_outside_the_profile_is_refused(tmp_path, make, cause):
    (tmp_path / "edge.csr").write_bytes(make())
    with pytest.raises(InputError, match=cause):
        read_request(tmp_path / "edge.csr")


def test_a_request_with_any_octet_changed_is_refused(tmp_path):
    sound = request(EKU, encoding=Encoding.DER)
    for index in range(len(sound)):
        (tmp_path / "edge.csr").write_bytes(
            sound[:index] + bytes([sound[index] ^ 0x10]) + sound[index + 1 :]
        )
        with pytest.raises(InputError):
            read_request(tmp_path / "edge.csr")
