"""A topology as one web page that needs no network.

The page is `page.html`, `page.css` and `page.js` beside this file, with the topology in it as JSON.

Invariants:
- Hosts choose their own names, so a name reaches the page only inside that JSON, and the script shows it only as text.
- The page's content security policy lets it run its own script and fetch nothing, or only its own server's `map.json`.
"""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from string import Template
from typing import Any

from _tightlink.text import printable
from probing._internal import Bottleneck, Flow
from probing._internal.core import Model
from selection._sharing import Limits
from selection._sites import Atlas, Hosts
from selection._views import describe_rates


def page_data(
    model: Model, atlas: Atlas, failures: Mapping[str, str], notes: Iterable[str]
) -> dict[str, Any]:
    """What the page's script draws, as plain data. The failures and the `notes` are listed on the page as text.

    To keep a large map small, hosts are numbered in the order of their sites, and the flow from host i to host j is
    the number `i * hosts + j`. A path is a list of its flow, its rate, whether it is inferred and whether it is a
    lower bound.
    """
    sites = {host: (host,) for host in atlas.hosts if host not in atlas.site_of} | atlas.sites
    hosts = {host: number for number, host in enumerate(h for site in sites.values() for h in site)}
    limits = Limits.of(model.paths, model.links.values(), model.flows, "throughput")
    failed = [f"{atlas.label(host)}: {reason}" for host, reason in failures.items()]
    shares = {
        link.flows: {"rate": rate_bps, "competitors": competitors}
        for link, rate_bps, competitors in zip(limits.links, limits.link_bps, limits.competitors, strict=True)
    }

    def number(flow: Flow) -> int:
        return hosts[flow[0]] * len(hosts) + hosts[flow[1]]

    def path(flow: Flow, rate_bps: float) -> list[float]:
        found = model.paths.get(flow)
        return [
            number(flow),
            round(rate_bps),
            int(not found or found.inferred),
            int(bool(found and found.lower_bound)),
        ]

    def link(name: str, record: Bottleneck) -> dict[str, Any]:
        place = atlas.places.get(record.flows)
        return shares.get(record.flows, {"rate": None, "competitors": 0}) | {
            "name": printable(name),
            "about": describe_rates(record) + ("" if record.sure else "; it is unsure who crosses it"),
            "flows": sorted(map(number, record.flows)),
            "group": place and sorted(hosts[host] for host in place.group),
            "direction": place and place.direction,
        }

    return {
        "hosts": [{"name": printable(atlas.label(host)), "address": printable(host)} for host in hosts],
        "sites": [
            {"name": printable(name), "hosts": [hosts[h] for h in site]} for name, site in sites.items()
        ],
        "regions": [sorted(hosts[host] for host in group) for group in _regions(atlas)],
        "paths": [path(*each) for each in zip(limits.flows, limits.alone_bps, strict=True)],
        "links": [link(*each) for each in sorted(atlas.links.items())],
        "measured_at": max((record.measured_at or 0.0 for record in model.records()), default=0.0),
        "notes": [printable(note, 1000) for note in (*failed, *notes)],
    }


def _regions(atlas: Atlas) -> Iterator[Hosts]:
    """The groups of several sites, the smallest first."""
    for group in sorted(atlas.groups, key=lambda group: (len(group), min(group))):
        if len({atlas.site_of[host] for host in group}) > 1:
            yield group


def render(data: dict[str, Any], *, refresh_s: float | None = None) -> str:
    """With `refresh_s`, the page asks its server for newer data at that interval."""
    page, style, script = (
        resources.files(__name__).joinpath(f"page.{kind}").read_text("utf-8")
        for kind in ("html", "css", "js")
    )
    policy = (
        f"default-src 'none'; img-src data:; style-src '{_digest(style)}'; script-src '{_digest(script)}'"
    )
    text = json.dumps(data | {"refresh_s": refresh_s}, separators=(",", ":"), allow_nan=False)
    return Template(page).substitute(
        policy=policy + "; connect-src 'self'" * bool(refresh_s),
        style=style,
        script=script,
        data=text.replace("<", "\\u003c"),  # so that nothing in it can end its element
    )


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
