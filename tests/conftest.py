import functools
import os

import pytest


@functools.cache
def _why_no_testbed():
    from overlay.testbed import unavailable_reason

    return unavailable_reason()


def pytest_runtest_setup(item):
    """`kernel` marks a test that needs namespaces, and `kernel("nft")` one that needs that program too."""
    give_up = pytest.fail if os.environ.get("TIGHTLINK_REQUIRE_KERNEL") else pytest.skip
    for mark in item.iter_markers("kernel"):
        from overlay.testbed._namespaces import TestbedError, find_tool

        if reason := _why_no_testbed():
            give_up(f"no kernel testbed: {reason}")
        for program in mark.args:
            try:
                find_tool(program)
            except TestbedError:
                give_up(f"{program} is not installed")
