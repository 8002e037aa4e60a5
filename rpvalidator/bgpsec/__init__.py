"""BGPsec (RFC 8205, 8206, 8608): reading, validating and signing UPDATE messages.

The names listed here are the public ones. They do no I/O, and docs/bgpsec.md describes each.
"""

from rpvalidator.bgpsec.capability import Capabilities, negotiate
from rpvalidator.bgpsec.credentials import read_private_key, read_router_certificates
from rpvalidator.bgpsec.messages import MalformedError, TooLargeError, split_messages
from rpvalidator.bgpsec.path import AsPath
from rpvalidator.bgpsec.reception import Session
from rpvalidator.bgpsec.signing import Signer, forward, originate
from rpvalidator.bgpsec.update import Update, decode_update, encode_update
from rpvalidator.bgpsec.validation import KeySet, Verdict, affected_routes, verify, verify_many

__all__ = [
    "AsPath",
    "Capabilities",
    "KeySet",
    "MalformedError",
    "Session",
    "Signer",
    "TooLargeError",
    "Update",
    "Verdict",
    "affected_routes",
    "decode_update",
    "encode_update",
    "forward",
    "negotiate",
    "originate",
    "read_private_key",
    "read_router_certificates",
    "split_messages",
    "verify",
    "verify_many",
]
