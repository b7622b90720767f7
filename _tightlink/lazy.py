"""Names that load at first use, so that `--help` waits for no library and a download does not wait for numpy."""

import sys
from collections.abc import Callable


def lazy_names(
    module: str, homes: dict[str, list[str]]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of `module`. `homes` maps each module to the names that come from it.

    Type checkers and freezers see none of this, so `module` also imports the names under `TYPE_CHECKING`.
    """
    home_of = {name: home for home, names in homes.items() for name in names}

    def load(name: str) -> object:
        if name not in home_of:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        found = getattr(__import__(home_of[name], fromlist=[name]), name)  # the name may be a submodule's
        setattr(sys.modules[module], name, found)
        return found

    return load, lambda: sorted({*vars(sys.modules[module]), *home_of})
