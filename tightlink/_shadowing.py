"""`overlay`, `probing` and `selection` are common words, and a user's own module of such a name comes first."""

import os
import sys
from importlib.machinery import PathFinder


def check_not_shadowed() -> None:
    """Name the file now. Otherwise the error would be some missing name, far from its cause."""
    home = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    for name in ("overlay", "probing", "selection"):
        # A frozen program has neither, and cannot have been built with the wrong module.
        spec = getattr(sys.modules.get(name), "__spec__", None) or PathFinder.find_spec(name)
        found = spec and spec.origin
        ours = os.path.join(home, name, "__init__.py")
        if found and os.path.isfile(ours) and os.path.isfile(found) and not os.path.samefile(found, ours):
            raise ImportError(
                f"{found} hides tightlink's own `{name}` package; rename it, or move it into a package of yours",
                name=name,
                path=found,
            )
