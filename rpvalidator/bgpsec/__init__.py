"""BGPsec (RFC 8205, 8206, 8608): reading, validating and signing UPDATE messages.

The names listed here are the public ones. They do no I/O, and docs/bgpsec.md describes each.
`files`, `fields` and `route_states` serve the commands.
"""

from rpvalidator.bgpsec.as_path import AsPath
from rpvalidator.bgpsec.capability import Capabilities, negotiate
from rpvalidator.bgpsec.credentials import read_private_key, read_router_certificates
from rpvalidator.bgpsec.key_set import KeySet, affected_routes
from rpvalidator.bgpsec.messages import MalformedError, TooLargeError, split_messages
from rpvalidator.bgpsec.session import Session
from rpvalidator.bgpsec.signing import Signer, forward, originate
from rpvalidator.bgpsec.update import Update, decode_update, encode_update
from rpvalidator.bgpsec.validation import Verdict, verify, verify_many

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
