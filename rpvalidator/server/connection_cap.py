"""A cap on connections, under which a flood displaces only itself."""

from typing import Generic, Protocol, TypeVar


class Client(Protocol):
    @property
    def address(self) -> str: ...

    @property
    def is_idle(self) -> bool:
        """Whether it would lose nothing by being closed."""


C = TypeVar("C", bound=Client)


class ConnectionCap(Generic[C]):
    def __init__(self, most: int) -> None:
        self._most = most
        self._size = 0
        self._by_address: dict[str, list[C]] = {}  # oldest first

    def clients(self) -> list[C]:
        """Those of one address together. Any thread may ask."""
        return [client for clients in list(self._by_address.values()) for client in clients]

    def admit(self, newcomer: C) -> C | None:
        """Returns the client that must be closed to keep the cap, which may be the newcomer."""
        loser = self._loser(newcomer) if self._size >= self._most else None
        if loser is not newcomer:
            if loser is not None:
                self.remove(loser)
            self._by_address.setdefault(newcomer.address, []).append(newcomer)
            self._size += 1
        return loser

    def remove(self, client: C) -> None:
        clients = self._by_address.get(client.address, [])
        if client in clients:
            clients.remove(client)
            self._size -= 1
            if not clients:
                del self._by_address[client.address]

    def _loser(self, newcomer: C) -> C:
        """The address with the most connections gives one up, an idle one if it can."""
        own = self._by_address.get(newcomer.address, [])
        largest = max(self._by_address.values(), key=len)
        if len(largest) > len(own) + 1:
            return next((client for client in largest if client.is_idle), largest[-1])
        return next((client for client in own or self.clients() if client.is_idle), newcomer)
