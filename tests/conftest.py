import functools
import os
import signal
from pathlib import Path

import pytest

_TESTS = Path(__file__).parent
_QUICK_FOLDERS = (_TESTS / "probing", _TESTS / "selection")
#: These need a browser, and real sockets.
_NOT_QUICK = (_TESTS / "selection" / "test_page.py", _TESTS / "probing" / "test_udp.py")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only the fast tests of probing and selection")


def pytest_configure():
    """A shell's background job starts with SIGINT ignored, and so would every program that the tests interrupt."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_ignore_collect(collection_path, config):
    if config.getoption("quick") and collection_path.is_file():
        return (
            collection_path in _NOT_QUICK
            or not any(map(collection_path.is_relative_to, _QUICK_FOLDERS))
            or None
        )
    return None


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        left_out = [
            item for item in items if item.get_closest_marker("slow") or item.get_closest_marker("kernel")
        ]
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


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
