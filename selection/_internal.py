"""What the floors above use of `selection` beyond its public names. None of it is promised to users."""

from typing import TYPE_CHECKING

from _tightlink.lazy import lazy_names

if TYPE_CHECKING:
    from selection._monitor import Change, Monitor, open_monitor
    from selection._planning import plan_tree
    from selection._survey import survey
    from selection._topology import check_plot
    from selection._trial.rounds import Trial, own_path
    from selection._trial.sharing import Round
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "selection._monitor": ["Change", "Monitor", "open_monitor"],
            "selection._planning": ["plan_tree"],
            "selection._survey": ["survey"],
            "selection._topology": ["check_plot"],
            "selection._trial.rounds": ["Trial", "own_path"],
            "selection._trial.sharing": ["Round"],
        },
    )
