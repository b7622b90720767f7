"""How many connections a mirror gets, against made-up servers in virtual time."""

import pytest

from overlay._download.connection_count import ConnectionCount, Reading

POLL_S, TRIP_S = 0.02, 0.05


def run(each_bytes_per_s, link_bytes_per_s, most=8, seconds=20):
    """The number of connections at each poll. Each is throttled, and a link that they fill queues."""
    count, arrived_bytes, counts = ConnectionCount(16), 0.0, []
    count.use(["m"], 0.0)
    for poll in range(int(seconds / POLL_S)):
        offered = count.counts["m"] * each_bytes_per_s
        arrived_bytes += min(offered, link_bytes_per_s) * POLL_S
        queue_s = 0.04 if offered > link_bytes_per_s else 0.0
        reading = Reading(int(arrived_bytes), 0, poll * POLL_S, TRIP_S, queue_s, 0.0, most)
        count.update(poll * POLL_S, {"m": reading}, 10**12)
        counts.append(count.counts["m"])
    return counts


def test_a_path_that_one_connection_fills_gets_one():
    assert set(run(9e6, 5e6)) == {1}


@pytest.mark.parametrize("most", [3, 8])
def test_a_throttled_server_gets_as_many_as_are_allowed(most):
    counts = run(1e5, 5e6, most)
    assert max(counts) == most == counts[int(2 / POLL_S)]


def test_connections_that_add_nothing_are_given_back():
    counts = run(2e6, 5e6)
    assert max(counts) == 8 and counts[-1] <= 3
