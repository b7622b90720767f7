"""What a test in real time may assert of a rate, on a machine that may stall at any moment."""

import pytest

from probing._estimate import is_stall_warning


def stalled(result):
    """Whether a command's JSON says that a host stalled."""
    return any(map(is_stall_warning, result["warnings"]))


def assert_right_or_doubted(result, found, expected, rel=0.4):
    """Stalls can move any rate, but never without a word. Accuracy under them is tested on the simulator."""
    assert found == pytest.approx(expected, rel=rel) or stalled(result), result
