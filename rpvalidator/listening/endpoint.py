"""The addresses on which we listen."""

import os
import re
import socket
from typing import NamedTuple, Self

from rpvalidator.model.errors import Error, InputError

_BACKLOG = 1024


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(?:\[([\w:.%-]+)\]|([\w.-]+)):([0-9]{1,5})", text.strip(), re.ASCII)
        if not match or int(match[3]) > 65535:
            raise InputError(
                f"{text!r} is not HOST:PORT; write it like 127.0.0.1:3323 or [::1]:3323"
            )
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def listen(endpoint: Endpoint, option: str) -> socket.socket:
    """An IPv6 socket takes only IPv6, so `0.0.0.0` and `[::]` can share a port."""
    try:
        family, _, _, _, address = socket.getaddrinfo(*endpoint, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        why = os.strerror(number) if number > 0 else "the host is unknown"
        raise Error(f"cannot listen on {endpoint}: {why}; choose another {option}") from None
    listener.setblocking(False)
    return listener
