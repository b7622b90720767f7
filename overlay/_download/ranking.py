"""Writing a mirror list again in a new order, for `pick --rank`. This module does no I/O.

The list keeps the format that it came in, so that it can replace the original for pacman, dnf or apt.
"""

import re
from collections.abc import Sequence

from overlay._download.sources import MirrorList, without_credentials

_PRIORITY = re.compile(r"(?<=\spriority:)[0-9]+")  # apt's, which would overrule the order of the lines


def ranked(wanted: MirrorList, order: Sequence[str]) -> str:
    """`order` names the mirrors, without their credentials. A URL that was typed stands for itself."""
    places = {url: place for place, url in enumerate(order)}
    urls = sorted(wanted.urls, key=lambda url: places.get(without_credentials(url), len(places)))
    if wanted._metalink is not None:
        return _ranked_metalink(wanted._metalink, urls)
    lines = (wanted._lines.get(url, url) for url in urls)
    return "\n".join(_PRIORITY.sub(str(place), line) for place, line in enumerate(lines, 1))


def _ranked_metalink(data: bytes, urls: Sequence[str]) -> str:
    """Version 4 puts the lowest priority first, and version 3 the highest preference, from 100 down."""
    from xml.etree import ElementTree  # most downloads need no XML parser

    from overlay._download.metalink import _parse_xml, _tag

    root, places = _parse_xml(data, "Metalink"), {url: place for place, url in enumerate(urls)}
    for parent in list(root.iter()):
        slots = [index for index, child in enumerate(parent) if _tag(child) == "url"]
        found = [(places.get((parent[i].text or "").strip(), len(urls)), i, parent[i]) for i in slots]
        tails = [parent[index].tail for index in slots]
        for index, tail, (place, _, element) in zip(slots, tails, sorted(found), strict=True):
            parent[index], element.tail = element, tail
            if _tag(parent) == "resources":
                element.set("preference", str(max(1, 100 - place)))
            else:
                element.set("priority", str(place + 1))
    if root.tag.startswith("{"):
        ElementTree.register_namespace("", root.tag[1:].partition("}")[0])
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode")
