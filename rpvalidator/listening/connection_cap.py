"""A limit on connections. A flood from one address does not push out other addresses."""

from typing import Generic, Protocol, TypeVar


class Client(Protocol):
    @property
    def address(self) -> str: ...

    @property
    def is_idle(self) -> bool:
        """Whether the connection can be closed without losing anything."""


C = TypeVar("C", bound=Client)


class ConnectionCap(Generic[C]):
    def __init__(self, most: int) -> None:
        self._most = most
        self._size = 0
        self._by_address: dict[str, list[C]] = {}  # oldest first

    def clients(self) -> list[C]:
        """The clients, grouped by address. Any thread may call this."""
        return [client for clients in list(self._by_address.values()) for client in clients]

    def admit(self, newcomer: C) -> C | None:
        """Returns the client that must be closed to keep the cap, which may be the newcomer."""
        evicted = self._choose_evicted(newcomer) if self._size >= self._most else None
        if evicted is not newcomer:
            if evicted is not None:
                self.remove(evicted)
            self._by_address.setdefault(newcomer.address, []).append(newcomer)
            self._size += 1
        return evicted

    def remove(self, client: C) -> None:
        clients = self._by_address.get(client.address, [])
        if client in clients:
            clients.remove(client)
            self._size -= 1
            if not clients:
                del self._by_address[client.address]

    def _choose_evicted(self, newcomer: C) -> C:
        """The address with the most connections loses a connection. An idle one is preferred."""
        own = self._by_address.get(newcomer.address, [])
        largest = max(self._by_address.values(), key=len)
        if len(largest) > len(own) + 1:
            return next((client for client in largest if client.is_idle), largest[-1])
        return next((client for client in own or self.clients() if client.is_idle), newcomer)
