"""Calling a Python function in another process. That process runs this file as a script."""

import importlib.util
import inspect
import pickle
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from _tightlink.errors import UsageError


def pack(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> bytes:
    module = sys.modules[function.__module__]
    if "<" in function.__qualname__ or (module.__name__ == "__main__" and not hasattr(module, "__file__")):
        raise UsageError(f"{function.__qualname__} must be defined at the top level of a file")
    place = (sys.path, module.__name__, module.__package__, getattr(module, "__file__", None))
    return pickle.dumps((place, pickle.dumps((function, args, kwargs))))


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class("__main__" if module == _MAIN else module, name)


#: The caller's script is loaded under this name, so that its `if __name__ == "__main__"` part does not run.
_MAIN = "__testbed_main__"


def unpack(path: Path) -> Any:
    with path.open("rb") as file:
        failed, result = _Unpickler(file).load()
    if failed:
        raise result
    return result


def _load(name: str, package: str | None, file: str | None) -> None:
    """Scripts and pytest's test modules cannot be imported by name."""
    if name != "__main__":
        try:
            importlib.import_module(name)
            return
        except ModuleNotFoundError:
            pass
    spec = importlib.util.spec_from_file_location(_MAIN if name == "__main__" else name, file)
    assert spec and spec.loader
    module = sys.modules[name] = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    module.__package__ = package
    spec.loader.exec_module(module)


def _run(path: Path) -> None:
    (sys.path[:], *module), call = pickle.loads(path.read_bytes())
    try:
        _load(*module)
        function, args, kwargs = pickle.loads(call)
        if inspect.iscoroutinefunction(function):
            import trio

            outcome = False, trio.run(partial(function, *args, **kwargs))
        else:
            outcome = False, function(*args, **kwargs)
    except Exception as error:
        error.add_note(f"On the testbed's host:\n{traceback.format_exc()}")
        outcome = True, error
    path.write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _script = sys.modules["__main__"]  # kept alive, for `_load` may take its place
    _run(Path(sys.argv[1]))
