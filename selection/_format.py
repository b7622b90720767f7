"""Reads and writes a saved topology, which is JSON with a version. docs/topology.md describes the format.

Invariants:
- Whatever is wrong with a file, reading it raises `FileError` and nothing else.
- Unknown keys are ignored, so an older release can read a newer one's file for as long as the version is the same.
"""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from _tightlink.errors import FileError, UsageError
from _tightlink.files import decode_text
from _tightlink.text import printable
from probing._internal import Bottleneck, Path, check_number
from probing._internal.core import Model, Round

FORMAT = "tightlink-topology"
#: Goes up only when an older reader would misread a file. Unknown keys are ignored.
VERSION = 1
#: The rounds have a version of their own. A release that does not know it skips them, and still reads the records.
ROUNDS_VERSION = 1
#: A larger file is refused. This is twice the 30 MB or so that all the paths between 300 peers take.
MAX_FILE_BYTES = 64_000_000

_Record = TypeVar("_Record", Path, Bottleneck)


def dumps(fields: dict[str, Any], rounds: Sequence[Round]) -> str:
    """One record a line, so that the file is small and easy to compare."""
    parts = []
    paths = [
        {k: v for k, v in path.items() if v is not None or not path["inferred"]} for path in fields["paths"]
    ]
    fields = fields | {"paths": paths}  # nearly all of a map's are inferred, and have few of the fields
    if rounds:
        fields = fields | {"rounds_version": ROUNDS_VERSION, "rounds": [each.to_dict() for each in rounds]}
    for key, value in {"format": FORMAT, "version": VERSION, **fields}.items():
        if value and isinstance(value, list):
            records = ",\n".join(f"    {json.dumps(record)}" for record in value)
            parts.append(f'  "{key}": [\n{records}\n  ]')
        else:
            parts.append(f'  "{key}": {json.dumps(value)}')
    return "{\n" + ",\n".join(parts) + "\n}\n"


def read(data: bytes | str, name: str, model: Model) -> dict[str, Any]:
    """Put the records in `model`, and return the topology's other fields."""
    name = printable(name)
    text = data.removeprefix("\ufeff") if isinstance(data, str) else decode_text(data, name)
    if not text.strip():
        raise FileError(f"{name} is empty")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise FileError(f"{name} is damaged or is not JSON: {error.msg} ({where})") from None
    except (ValueError, RecursionError):
        raise FileError(f"{name} is damaged: a number is too long, or lists nest too deep") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FileError(f'{name} is not a saved topology: it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if not isinstance(version, int | float) or not version >= 1:
        raise FileError(f'{name} is damaged: "version" must be a number, 1 or more')
    if version > VERSION:
        raise FileError(
            f"{name} has format version {printable(version, 20)}, and this release reads up to {VERSION}; "
            "upgrade tightlink"
        )
    try:
        _read_records(document, "paths", Path, ("source", "target"), model.put)
        _read_records(document, "bottlenecks", Bottleneck, ("flows",), model.put)
        model.rounds = _read_rounds(document)
        failures = document.get("failures", {})
        if not isinstance(failures, dict) or not all(isinstance(why, str) for why in failures.values()):
            raise UsageError('"failures" must give a reason, as text, for each peer')
        warnings = document.get("warnings", [])
        if not isinstance(warnings, list) or not all(isinstance(line, str) for line in warnings):
            raise UsageError('"warnings" must be a list of texts')
        return {
            **_read_names(document),
            "failures": failures,
            "warnings": warnings,
            "probe_bytes": int(check_number("probe_bytes", document.get("probe_bytes", 0))),
            "elapsed_s": check_number("elapsed_s", document.get("elapsed_s", 0)),
        }
    except UsageError as error:
        raise FileError(f"{name} is damaged: {error}") from None


def _read_names(document: dict[str, Any]) -> dict[str, Any]:
    names, sites = document.get("names", {}), document.get("sites", {})
    if not isinstance(names, dict) or not all(name and isinstance(name, str) for name in names.values()):
        raise UsageError('"names" must give a name, as text, for each host')
    if not isinstance(sites, dict) or not all(
        isinstance(hosts, list) and all(isinstance(host, str) for host in hosts) for hosts in sites.values()
    ):
        raise UsageError('"sites" must give a list of hosts for each site')
    return {"names": names, "_former_sites": sites}


def _read_rounds(document: dict[str, Any]) -> list[Round]:
    saved, rounds = document.get("rounds", []), []
    if document.get("rounds_version", ROUNDS_VERSION) != ROUNDS_VERSION:
        return []
    if not isinstance(saved, list):
        raise UsageError('"rounds" must be a list')
    for number, each in enumerate(saved, 1):
        try:
            rounds.append(Round.from_dict(each))
        except UsageError as error:
            raise UsageError(f'entry {number} of "rounds": {error}') from None
    return sorted((each for each in rounds if each and each.subjects), key=lambda each: each.at_s)


def _read_records(
    document: dict[str, Any],
    key: str,
    kind: type[_Record],
    required: tuple[str, ...],
    add: Callable[[_Record], None],
) -> None:
    records = document.get(key)
    if not isinstance(records, list):
        raise UsageError(f'"{key}" must be a list')
    known = {field.name for field in dataclasses.fields(kind)}
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict) or not all(name in record for name in required):
            raise UsageError(f'entry {number} of "{key}" must be an object with {" and ".join(required)}')
        try:
            add(kind(**{name: value for name, value in record.items() if name in known}))
        except UsageError as error:
            raise UsageError(f'entry {number} of "{key}": {error}') from None
