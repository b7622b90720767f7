"""What the floors above use of `selection` beyond its public names. None of it is promised to users."""

from typing import TYPE_CHECKING

from _tightlink.lazy import lazy_names

if TYPE_CHECKING:
    from selection._monitor import Change, Monitor, run_monitor
    from selection._topology import check_plot
    from selection._trial import Round, Trial, own_path
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "selection._monitor": ["Change", "Monitor", "run_monitor"],
            "selection._topology": ["check_plot"],
            "selection._trial": ["Round", "Trial", "own_path"],
        },
    )
