import functools
import os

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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI installs all that the tests need, so there a skip means that something went unchecked."""
    report = yield
    if report.skipped and os.environ.get("TIGHTLINK_REQUIRE_KERNEL") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"no test may be skipped here. {report.longrepr[2]}"
    return report
