"""When a transfer plans again, in virtual time."""

import types

import pytest
import trio

from overlay._relay.files import FileLog
from overlay._relay.transfer import Plan, Transfer


@pytest.mark.parametrize(
    ("relay_silent_s", "child_starved_s", "expected"),
    [(0.1, 0.1, {("relay", "child"): 6e6}), (1.5, 0.1, {}), (0.1, 1.5, {})],
    ids=["slow edge", "relay cut off", "path cut"],
)
async def test_an_outage_is_not_taken_for_a_slow_edge(
    relay_silent_s, child_starved_s, expected, autojump_clock
):
    log = FileLog(-1, "file", 10**9, 1 << 16)
    log.size_bytes = log.total_bytes
    transfer = Transfer(types.SimpleNamespace(), log, ["relay", "child"], None, None)
    transfer._plan = Plan(predicted_bps={"relay": 10e6, "child": 10e6})
    transfer._parents = {"relay": "self", "child": "relay"}
    transfer._plans, transfer._planned_at = 1, 0
    await trio.sleep(10)
    relay, child = transfer._remotes.values()
    for remote, rate_bps in ((relay, 10e6), (child, 6e6)):
        remote.state, remote.size_bytes, remote.heard_at = "receiving", int(rate_bps * 10 / 8), 10
        remote._history.extend([(0, 0), (10, remote.size_bytes)])
    relay.heard_at -= relay_silent_s
    child.starved_since = 10 - child_starved_s
    assert transfer._slow_edges() == expected
