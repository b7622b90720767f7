"""A URL in the form that a request needs, and the rules for following a redirect from it."""

import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlsplit

from overlay._download.errors import MirrorFault

#: The default ports (RFC 9110, section 4.2).
_PORTS = {"http": 80, "https": 443}
_UNQUOTED = "!$%&'()*+,/:;=?@[]|~"  # servers sign the path as it was given, so change as little as possible

Origin = tuple[str, str, int]


@dataclass(frozen=True)
class Url:
    scheme: str
    host: str
    port: int
    #: The path and the query.
    target: str
    login: tuple[str, str] | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> "Url":
        """Raises ValueError, whose text may quote a password."""
        parts = urlsplit(text)
        host, port = (
            parts.hostname,
            _PORTS.get(parts.scheme, default_port) if parts.port is None else parts.port,
        )
        if not host or not port or not host.isprintable() or " " in host:
            raise ValueError("no host or port")
        if not host.isascii():
            import idna

            host = idna.encode(host, uts46=True).decode()
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        login = None if parts.username is None else (unquote(parts.username), unquote(parts.password or ""))
        return cls(parts.scheme, host, port, quote(target, _UNQUOTED, errors="surrogateescape"), login)

    @property
    def origin(self) -> Origin:
        return self.scheme, self.host, self.port

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def authority(self) -> str:
        return self.address.removesuffix(f":{_PORTS.get(self.scheme)}")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.target}"

    def join(self, reference: str) -> "Url":
        try:
            url = Url.parse(self._resolve(reference))
        except ValueError:
            url = None
        if url is None or url.scheme not in _PORTS:
            raise MirrorFault("redirects to something that is not an HTTP or HTTPS URL")
        return url

    def _resolve(self, reference: str) -> str:
        """RFC 3986, section 5.2. `urljoin` drops empty segments, which are part of an object store's keys."""
        parts, (base, _, query) = urlsplit(reference), self.target.partition("?")
        scheme, authority, path = parts.scheme or self.scheme, parts.netloc, parts.path
        if authority or scheme != self.scheme:
            query = parts.query
        else:
            authority, query = self.authority, parts.query if path or "?" in reference else query
            if not path.startswith("/"):
                path = re.sub("[^/]*$", "", base) + path if path else base
        return f"{scheme}://{authority}{_without_dot_segments(path)}?{query}"

    def is_served_by(self, origin: Origin) -> bool:
        """Whether what is meant for `origin` may go here: the same server, or its own step up to HTTPS."""
        return self.origin == origin or (self.origin, origin) == (
            ("https", self.host, 443),
            ("http", self.host, 80),
        )


def _without_dot_segments(path: str) -> str:
    kept: list[str] = []
    for segment in (segments := path.split("/")[1:]):
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    return "/" + "/".join(kept + [""] * (segments[-1:] in (["."], [".."])))
