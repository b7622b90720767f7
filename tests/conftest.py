import functools

import pytest


@functools.cache
def _why_no_testbed():
    from overlay.testbed import unavailable_reason

    return unavailable_reason()


def pytest_runtest_setup(item):
    """`kernel` marks a test that needs namespaces, and `kernel("nft")` one that needs that program too."""
    for mark in item.iter_markers("kernel"):
        from overlay.testbed._namespaces import TestbedError, find_tool

        if reason := _why_no_testbed():
            pytest.skip(f"no kernel testbed: {reason}")
        for program in mark.args:
            try:
                find_tool(program)
            except TestbedError:
                pytest.skip(f"{program} is not installed")
