"""Concurrency whose errors look like anybody else's."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import TypeVar

import trio

from _tightlink.errors import TightlinkError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@asynccontextmanager
async def open_nursery() -> AsyncIterator[trio.Nursery]:
    """A nursery that raises a lone exception as itself, so that a caller's plain `except` still works.

    Of several errors that are all ours, as when two tasks see one connection break, it raises the first.
    """
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as group:
        errors = [error for error in group.exceptions if not isinstance(error, trio.Cancelled)]
        if not errors or (errors[1:] and not all(isinstance(error, TightlinkError) for error in errors)):
            raise
    else:
        return
    try:
        raise errors[0]  # out here, so that the group does not become its context
    finally:
        errors.clear()  # or the error and this frame would keep each other, and all the callers' frames, alive


async def gather(function: Callable[[_Item], Awaitable[_Result]], items: Iterable[_Item]) -> list[_Result]:
    """Call `function` on all items at once, and return the results in order.

    One failure does not cancel the rest, which would break their connections in mid-request. The first
    item's error is raised when all have finished.
    """
    results: dict[int, _Result] = {}
    errors: dict[int, TightlinkError] = {}

    async def run(index: int, item: _Item) -> None:
        try:
            results[index] = await function(item)
        except TightlinkError as error:
            errors[index] = error

    async with open_nursery() as nursery:
        for index, item in enumerate(items):
            nursery.start_soon(run, index, item)
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in sorted(results)]
