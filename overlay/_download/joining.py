"""The one rule for when the bytes of two responses may be joined into one file. This module does no I/O.

A file may be replaced between two requests, two mirrors may hold different copies, and a server may send other
bytes than it names. So two responses are joined only on evidence:

1. A checksum of the result settles everything, and then nothing below is asked.
2. Otherwise the responses of one resource must carry the same validator (RFC 9110, section 15.3.7.3),
3. and wherever two responses meet in the file they must overlap, and agree there.

The overlap is asked for even under a strong validator, because that vouches for the version and not for the
range, and says nothing of another mirror. Whatever fails the rule is fetched again, and one response that
holds the whole file needs no rule.

The rule cannot catch two versions of one size that agree at every seam and in every sample, when they come from
different mirrors or from one whose validator is absent or stays the same. Nor can it catch a single response that
is wrong in itself. Only a checksum does.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from overlay._download.errors import Changed

#: It fits in one packet, and is longer than the runs of zeros that pad the members of a tar archive.
OVERLAP_BYTES = 1024


class Disagreement(Changed):
    """Two responses differ where they overlap. There is no telling which is right, so `urls` names both."""

    def __init__(self, urls: Collection[str]) -> None:
        super().__init__("overlapping bytes differ")
        if len(urls) > 1:
            self.args = ("its bytes differ from another mirror's where they overlap",)
        self.urls = urls


@dataclass(eq=False)
class Reader:
    """How far one response has been read. `url` is None for bytes that have been checked already."""

    url: str | None
    position: int
    #: The last bytes before `position`, up to `OVERLAP_BYTES` of them.
    before: bytes = b""


class Seams:
    """The places where the bytes kept from one response end, or start.

    Invariant: at each end of each stretch that is kept, its response has left its account of the bytes just
    before that place. Whoever fills the other side must give the same account, before anything is written.
    """

    def __init__(self) -> None:
        self._accounts: dict[int, dict[Reader, bytes]] = {}

    def anchor(self, place: int, before: bytes) -> None:
        """Bytes that are known to be of the wanted version start or end here."""
        self._accounts[place] = {Reader(None, place): before[-OVERLAP_BYTES:]}

    def join(self, reader: Reader, data: memoryview, kept: Iterable[tuple[int, int]]) -> None:
        """The response has read `data`, and the `kept` spans of it are new to the file. Raises Disagreement."""

        def before(place: int) -> bytes:
            end = place - reader.position
            return (reader.before + data[max(0, end - OVERLAP_BYTES) : end])[-OVERLAP_BYTES:]

        ours = {place: before(place) for span in kept for place in span}
        for place, account in ours.items():
            for other, theirs in self._accounts.get(place, {}).items():
                if not (account.endswith(theirs) or theirs.endswith(account)):
                    raise Disagreement({url for url in (reader.url, other.url) if url})
        for place, account in ours.items():
            accounts = self._accounts.setdefault(place, {})
            if accounts.pop(reader, None) is None:
                accounts[reader] = account
            elif not accounts:  # the response only goes on from where it was, which is no seam
                del self._accounts[place]
        end = reader.position + len(data)
        reader.position, reader.before = end, before(end)

    def withdraw(self, readers: Collection[Reader] = (), urls: Collection[str] = ()) -> None:
        """The bytes of these responses, and of all responses of these mirrors, have left the file."""
        for accounts in self._accounts.values():
            for reader in [each for each in accounts if each in readers or each.url in urls]:
                del accounts[reader]


def may_be_same_resource(recorded: Collection[str], seen: Iterable[str]) -> bool:
    """Whether links that an earlier run never used may lead to the file whose validators it `recorded`.

    A signed link changes in its query, its path or even its host, so no part of it tells a fresh link to the
    same resource from another mirror. If both runs saw validators, one of them must therefore have come again.
    """
    now = [validator for validator in seen if validator]
    return not (recorded and now) or any(_same_validator(old, new) for old in recorded for new in now)


def _same_validator(first: str, second: str) -> bool:
    """Each is an ETag, a space and a date, with either left out. What only one of them has is not compared."""
    first, second = sorted((first, second), key=len)
    return first == second or second.startswith(f"{first} ") or second.endswith(f" {first}")
