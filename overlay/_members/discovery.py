"""The interface through which a peer finds members when it has not been given the address of any."""

from collections.abc import Iterable
from typing import Protocol


class Discovery(Protocol):
    """A place where members leave word of themselves: a DHT, a tracker, DNS, a cloud's inventory.

    It need not be trusted, since whoever it names must still prove that it holds the key. Either method may
    raise `TightlinkError` or `OSError`, and is then called again later.
    """

    async def announce(self, port: int) -> None:
        """Make it known that a member listens on this port of this host. Called again every few minutes."""

    async def find(self) -> Iterable[str]:
        """Some members, each as `HOST:PORT`. Stale entries, and this host's own, do no harm."""
