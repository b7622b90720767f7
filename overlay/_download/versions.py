"""Which version of the file to fetch when mirrors disagree. This module does no I/O.

Mirrors with equal samples form a group, and the largest group wins. With no checksum a tie is an error, since a
guess could save the wrong file without a word. A URL that may be of another file altogether is "in doubt", and
counts only in a group with one that is not.
"""

from collections import Counter
from collections.abc import Sequence
from urllib.parse import urlsplit

from overlay._download.errors import DownloadError
from overlay._download.mirror import Mirror, Sample
from overlay._download.sources import MirrorList, name_in_url, shown


def mark_doubtful(mirrors: Sequence[Mirror], wanted: MirrorList, output_name: str | None) -> None:
    """URLs that are typed together may be those of several files, as they would be for wget. The first is meant.

    So another is in doubt if it names another file, or differs from the first in its query alone.
    """
    for mirror in mirrors:
        mirror.in_doubt = False
    typed = [mirror for mirror in mirrors if mirror.typed not in wanted._listed]
    for mirror in typed[1:] if not wanted.verifiable else ():
        same_place = mirror.url.partition("?")[0] == typed[0].url.partition("?")[0]
        names = {name_in_url(typed[0].url), output_name} - {None}
        mirror.in_doubt = same_place or not (
            name_in_url(mirror.url) in names or _path(mirror) == _path(typed[0])
        )


def _path(mirror: Mirror) -> tuple[str, str]:
    return urlsplit(mirror.url)[2:4]


def is_vouched_for(group: Sequence[Mirror]) -> bool:
    return not all(mirror.in_doubt for mirror in group)


def weight(group: list[Mirror]) -> tuple[int, int]:
    """Mirrors that honour Range count first: error pages seldom do."""
    return sum(mirror.ranges for mirror in group), len(group)


def group_by_version(mirrors: Sequence[Mirror]) -> list[list[Mirror]]:
    """The working mirrors that gave a full sample, with the best supported version first."""
    groups: dict[Sample, list[Mirror]] = {}
    for mirror in mirrors:
        sample = mirror.sample
        if sample and not mirror.failure and sample.others is not None and (mirror.ranges or sample.complete):
            groups.setdefault(sample, []).append(mirror)
    return sorted(groups.values(), key=weight, reverse=True)


def refuse_tie(groups: list[list[Mirror]]) -> None:
    """A majority of URLs that are all in doubt is no majority."""
    if len(groups) > 1 and (weight(groups[0]) == weight(groups[1]) or not is_vouched_for(groups[0])):
        raise DownloadError(
            f"{shown(groups[0][0].url)} and {shown(groups[1][0].url)} hold different files, and neither has "
            "a majority; give the checksum, leave one out, or use -i for several files"
        )


def needs_vote_on_starts(leaders: list[Mirror], mirrors: Sequence[Mirror]) -> bool:
    """Whether `vote_on_starts` has to decide.

    Of mirrors that ignore Range, only one with a short answer gives a full sample, and that may be an error.
    """
    version = leaders[0].sample
    assert version
    starts = [mirror.sample for mirror in mirrors if mirror.sample and not (mirror.ranges or mirror.failure)]
    return not any(mirror.ranges for mirror in leaders) and any(
        start.others is None and difference(start, version) for start in starts
    )


def vote_on_starts(mirrors: Sequence[Mirror]) -> list[Mirror]:
    """Of mirrors that send only whole files, those that agree with the majority; then those that gave no clue."""
    samples = [mirror.sample or Sample(None, b"", None) for mirror in mirrors]
    sizes = Counter((s.head, s.size_bytes) for s in samples if s.head and s.size_bytes is not None)
    usual_size = dict(key for key, _ in reversed(sizes.most_common()))  # for those that give no length
    groups: dict[tuple[bytes, int | None], list[Mirror]] = {}
    for mirror, sample in zip(mirrors, samples, strict=True):
        size = usual_size.get(sample.head) if sample.size_bytes is None else sample.size_bytes
        groups.setdefault((sample.head, size), []).append(mirror)
    unknown = groups.pop((b"", None), [])
    ranked = sorted(groups.values(), key=weight, reverse=True)
    refuse_tie(ranked)
    best = ranked[0] if ranked and is_vouched_for(ranked[0]) else []
    return [*best, *(mirror for mirror in unknown if not mirror.in_doubt)]


def difference(sample: Sample, version: Sample) -> str | None:
    """Why `sample` cannot be of `version`, as far as both go."""
    if None not in (sample.size_bytes, version.size_bytes) and sample.size_bytes != version.size_bytes:
        return f"holds another version, of {sample.size_bytes:,} bytes and not {version.size_bytes:,}"
    common = min(len(sample.head), len(version.head))
    others_differ = None not in (sample.others, version.others) and sample.others != version.others
    if sample.head[:common] != version.head[:common] or others_differ:
        return "holds another version of the file"
    return None
