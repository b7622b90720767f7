"""Which version of the file is the one to fetch, when mirrors disagree. No I/O."""

from collections import Counter
from collections.abc import Sequence

from overlay._download.errors import DownloadError
from overlay._download.mirror import Mirror, Sample
from overlay._download.sources import shown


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
    if len(groups) > 1 and weight(groups[0]) == weight(groups[1]):
        raise DownloadError(
            f"{shown(groups[0][0].url)} and {shown(groups[1][0].url)} hold different files, and neither has "
            "a majority; give the checksum, or leave one out"
        )


def is_contested(leaders: list[Mirror], mirrors: Sequence[Mirror]) -> bool:
    """Whether `vote_on_starts` has to decide.

    Of mirrors that ignore Range, only one with a short answer gives a full sample, and that may be an error.
    """
    version = leaders[0].sample
    assert version
    rivals = [mirror.sample for mirror in mirrors if mirror.sample and not (mirror.ranges or mirror.failure)]
    return not any(mirror.ranges for mirror in leaders) and any(
        rival.others is None and difference(rival, version) for rival in rivals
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
    return [*(ranked[0] if ranked else []), *unknown]


def difference(sample: Sample, version: Sample) -> str | None:
    """Why `sample` cannot be of `version`, as far as both go."""
    if None not in (sample.size_bytes, version.size_bytes) and sample.size_bytes != version.size_bytes:
        return f"holds another version, of {sample.size_bytes:,} bytes and not {version.size_bytes:,}"
    common = min(len(sample.head), len(version.head))
    others_differ = None not in (sample.others, version.others) and sample.others != version.others
    if sample.head[:common] != version.head[:common] or others_differ:
        return "holds another version of the file"
    return None
