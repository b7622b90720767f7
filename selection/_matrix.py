"""A map for the terminal: the matrix of rates ordered by site, and the links that sites share.

It has a column for each host while that fits in a line, and a column for each site after that.
"""

from collections.abc import Mapping, Sequence

from _tightlink.text import format_rate, printable
from probing._internal import Flow
from probing._internal.core import Model
from selection._sites import Atlas
from selection._text import list_names
from selection._views import describe_rates

#: With the names, this many columns fill a terminal that is 120 wide.
_MOST_COLUMNS = 16
#: Hosts choose their own names, so longer ones are cut. This leaves 80 of those 120 columns for the rates.
_LONGEST_NAME = 40


def to_matrix(model: Model, atlas: Atlas, rates_bps: Mapping[Flow, float]) -> str:
    """`rates_bps` is what each pair gets alone."""
    hosts = [host for site in atlas.sites.values() for host in site]
    by_host = len(hosts) <= _MOST_COLUMNS
    parts = [(atlas.label(host), (host,)) for host in hosts] if by_host else list(atlas.sites.items())

    def cell(senders: Sequence[str], receivers: Sequence[str]) -> str:
        flows = [(a, b) for a in senders for b in receivers if (a, b) in rates_bps]
        if not flows:
            return ". " if senders == receivers else "? "
        paths = [model.paths[flow] for flow in flows if flow in model.paths]
        mark = (
            "+" if all(path.lower_bound for path in paths) else "~" if all(p.inferred for p in paths) else " "
        )
        return _megabits(max(rates_bps[flow] for flow in flows)) + mark

    blocks = []
    for start in range(0, len(parts), _MOST_COLUMNS):
        columns = parts[start : start + _MOST_COLUMNS]
        rows = [["", *(f"{start + number} " for number in range(1, len(columns) + 1))]]
        for number, (name, senders) in enumerate(parts, 1):
            cells = (cell(senders, receivers) for _, receivers in columns)
            rows.append([f"{number:>2} {printable(name, _LONGEST_NAME)}", *cells])
        blocks.append(_aligned(rows))
    what = "from row to column" if by_host else "from row to column, for the fastest pair of hosts"
    blocks[0] = f"Mb/s {what} (~ inferred, + at least, ? unknown)\n{blocks[0]}"
    return "\n\n".join(filter(None, [*blocks, _sites(atlas), _links(atlas)]))


def _megabits(rate_bps: float) -> str:
    return f"{rate_bps / 1e6:.{0 if rate_bps >= 9.95e6 else 1 if rate_bps >= 0.095e6 else 2}f}"


def _aligned(rows: list[list[str]]) -> str:
    first = max(len(row[0]) for row in rows)
    width = 1 + max(len(cell) for row in rows for cell in row[1:])
    return "\n".join(
        (row[0].ljust(first) + "".join(c.rjust(width) for c in row[1:])).rstrip() for row in rows
    )


def _sites(atlas: Atlas) -> str:
    return "\n".join(
        f"{printable(name, _LONGEST_NAME)}: {list_names([atlas.label(host) for host in hosts], 8)}"
        for name, hosts in atlas.sites.items()
        if len(hosts) > 1
    )


def _links(atlas: Atlas) -> str:
    """Hosts' own lines are many, and the matrix shows them, so they get one line between them."""
    rows, lines_bps = [], []
    for name, link in sorted(atlas.links.items()):
        place = atlas.places.get(link.flows)
        if not place or len(place.group) > 1 or len(atlas.sites[atlas.site_of[min(place.group)]]) == 1:
            detail = f"{describe_rates(link)}, {len(link.flows):,} pairs" + " (unsure)" * (not link.sure)
            rows.append((printable(name, 2 * _LONGEST_NAME), detail))
        elif (rate_bps := link.rate_bps()) is not None:
            lines_bps.append(rate_bps)
    if lines_bps:
        span = dict.fromkeys(map(format_rate, (min(lines_bps), max(lines_bps))))
        rows.append((f"{len(lines_bps)} of the hosts' own links", " to ".join(span)))
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join(f"{name:{width}}  {detail}" for name, detail in rows)
