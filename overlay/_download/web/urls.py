"""A URL in the form that a request needs."""

from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urljoin, urlsplit

from overlay._download.errors import MirrorFault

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
            url = Url.parse(urljoin(str(self), reference))
        except ValueError:
            url = None
        if url is None or url.scheme not in _PORTS:
            raise MirrorFault("redirects to something that is not an HTTP or HTTPS URL")
        return url

    def is_served_by(self, origin: Origin) -> bool:
        """Whether what is meant for `origin` may go here: the same server, or its own step up to HTTPS."""
        return self.origin == origin or (self.origin, origin) == (
            ("https", self.host, 443),
            ("http", self.host, 80),
        )
