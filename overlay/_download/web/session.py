"""What all requests for one file have in common.

A run makes one `Session`, which checks the user's settings, and takes a copy of it for each file with `for_file`.
The copies share their connections and cookies, but each knows which servers the user named for its own file.
"""

import contextlib
import copy
import ssl
from collections.abc import Collection, Iterable, Mapping

from _tightlink.errors import UsageError
from overlay._download.web.credentials import Credentials, check_headers
from overlay._download.web.pool import Pool
from overlay._download.web.urls import Origin, Url
from probing._internal import check_count

#: The most to one server. Fewer would leave a server that throttles each connection underused, and many more would
#: be unfair to its other clients.
DEFAULT_CONNECTIONS = 8
#: How long a server may be silent. TCP needs several seconds to recover from repeated losses, while a longer wait
#: would look like a hang.
DEFAULT_TIMEOUT_S = 20.0


class Session:
    """Raises UsageError for a setting that makes no sense. `headers` go nowhere until `for_file` names a server."""

    def __init__(
        self,
        headers: Mapping[str, str] | None,
        timeout_s: float,
        ssl_context: ssl.SSLContext | None,
        connections: int = DEFAULT_CONNECTIONS,
    ) -> None:
        check_count("connections", connections)
        if not timeout_s > 0:
            raise UsageError(f"the timeout must be above 0, not {timeout_s}")
        self.credentials = Credentials(headers)
        self.pool = Pool(connections, timeout_s, ssl_context)
        self.timeout_s = timeout_s
        self.connections = connections  # to one server
        self.connections_in_all: int | None = None  # if a Metalink limits them
        #: A checksum will catch whatever the mirrors get wrong.
        self.verifiable = False
        self.paused_until: dict[str, float] = {}
        self._own_servers: set[Origin] = set()
        self._own_headers: dict[str, str] = {}

    def for_file(
        self, named: Iterable[str], listed: Collection[str] = (), headers: Mapping[str, str] | None = None
    ) -> "Session":
        """The session of one file, whose URLs the user `named`: by typing them, or by a list for those `listed`.

        The run's headers may now go to those servers. These `headers` go to them as well, for this file alone.
        """
        session = copy.copy(self)
        session._own_servers, session._own_headers = self._name(named, listed), check_headers(headers)
        return session

    def _name(self, urls: Iterable[str], listed: Collection[str]) -> set[Origin]:
        origins = set()
        for url in urls:
            with contextlib.suppress(ValueError):  # its own mirror will say so
                origins.add(origin := Url.parse(url).origin)
                self.credentials.allow(origin, typed=url not in listed)
        return origins

    def headers_for(self, url: Url, typed: Url) -> dict[str, str]:
        """For a request to `url`, which `typed` led to."""
        own = typed.origin in self._own_servers and url.is_served_by(typed.origin)
        return self.credentials.headers_for(url, typed) | (self._own_headers if own else {})
