"""Which secrets go to which server.

Invariants:
- The user's headers go only to servers that the user named: never along a redirect to another, and never to a
  mirror that a server listed.
- A URL's user and password go only to that URL's server.
- A server that the user did not name gets a .netrc entry only if the entry names its host, and it asks.
"""

import functools
import netrc
import os
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from _tightlink.errors import UsageError
from _tightlink.text import printable
from overlay._download.web.connection import Response
from overlay._download.web.proxies import basic
from overlay._download.web.urls import Origin, Url

if TYPE_CHECKING:
    from http.cookiejar import CookieJar

_TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_RESERVED = ("range", "if-range", "connection", "content-length", "transfer-encoding", "upgrade")


def check_headers(headers: Mapping[str, str] | None) -> dict[str, str]:
    """By lower-case name. No message quotes a value, or a name that might be one."""
    for name, value in (headers or {}).items():
        if not _TOKEN.fullmatch(name):
            raise UsageError("a header must look like 'NAME: VALUE', with no space in the name")
        if name.lower() in _RESERVED:
            raise UsageError(f"the {name} header is the download's own, and cannot be set")
        if re.search(r"[\0-\x08\n-\x1f\x7f]", value):
            raise UsageError(f"the value of the {printable(name, 40)} header has a control character")
    return {name.lower(): value.strip() for name, value in (headers or {}).items()}


class Credentials:
    def __init__(self, headers: Mapping[str, str] | None, named: Iterable[Origin]) -> None:
        self.notes: list[str] = []
        self._headers = check_headers(headers)
        self._named = set(named)
        self._challengers: set[Origin] = set()
        self._jar: CookieJar | None = None

    def headers_for(self, url: Url, typed: Url) -> dict[str, str]:
        """For a request to `url`, which `typed` led to."""
        at_home = url.is_served_by(typed.origin)
        named = at_home and typed.origin in self._named
        login = (typed.login if at_home else None) or url.login
        if login is None and (named or url.origin in self._challengers):
            login = self._stored_login(url, named)
        headers = ({"authorization": basic(login)} if login else {}) | (self._headers if named else {})
        if cookies := self._cookies_for(url):
            headers["cookie"] = "; ".join(filter(None, (headers.get("cookie"), cookies)))
        return headers

    def can_answer(self, challenger: Url, typed: Url) -> bool:
        """Whether a request that got 401 will now go with a password that it lacked."""
        before = self.headers_for(challenger, typed)
        if (typed.scheme, challenger.scheme) != ("https", "http"):
            self._challengers.add(challenger.origin)
        return self.headers_for(challenger, typed) != before

    def _stored_login(self, url: Url, named: bool) -> tuple[str, str] | None:
        entry = self._netrc.get(url.host) or (self._netrc.get("default") if named else None)
        return (entry[0], entry[2] or "") if entry else None

    @functools.cached_property
    def _netrc(self) -> dict[str, tuple[str, str, str]]:
        path = os.environ.get("NETRC") or os.path.expanduser("~/.netrc")
        try:
            return {host.lower(): entry for host, entry in netrc.netrc(path).hosts.items()}
        except FileNotFoundError:
            pass
        except netrc.NetrcParseError as error:  # its text may quote a password
            self.notes.append(f"{printable(path)} is not used: it is malformed near line {error.lineno}")
        except (OSError, UnicodeError):
            self.notes.append(f"{printable(path)} is not used: it cannot be read")
        return {}

    def keep_cookies(self, response: Response) -> None:
        if not response.header("set-cookie"):
            return
        # These take 20 ms to load, and most mirrors set no cookie.
        from email.message import Message
        from http.cookiejar import CookieJar, DefaultCookiePolicy
        from urllib.request import Request
        from urllib.response import addinfourl

        if self._jar is None:
            policy = DefaultCookiePolicy(strict_ns_domain=DefaultCookiePolicy.DomainStrictNonDomain)
            self._jar = CookieJar(policy)
        fields = Message()
        for name, value in response.fields:
            if name == "set-cookie" and value.isascii():
                fields[name] = value
        with open(os.devnull, "rb") as body:
            answer = addinfourl(body, fields, str(response.url))
            self._jar.extract_cookies(answer, Request(str(response.url)))  # type: ignore[arg-type]

    def _cookies_for(self, url: Url) -> str | None:
        if self._jar is None:
            return None
        from urllib.request import Request

        self._jar.add_cookie_header(request := Request(str(url)))
        return request.get_header("Cookie")
