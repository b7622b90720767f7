"""What the floors above use of `selection` beyond its public names. None of it is promised to users."""

from typing import TYPE_CHECKING

from _tightlink.lazy import lazy_names

if TYPE_CHECKING:
    from selection._distribution.forecast import Forecast
    from selection._distribution.log import TransferLog
    from selection._distribution.pieces import (
        MAX_PIECE_BYTES,
        MAX_PIECES,
        MIN_PIECE_BYTES,
        SMALL_PIECE_BYTES,
        each,
        from_bitmap,
        piece_bytes_for,
        set_of,
        span,
        to_bitmap,
    )
    from selection._distribution.repair import adopt, ancestors
    from selection._distribution.scheduler import PATIENCE_S, PieceScheduler
    from selection._distribution.suppliers import MAX_SUPPLIERS, Location, choose_suppliers
    from selection._monitor import Change, Monitor, run_monitor
    from selection._page import page_data, render
    from selection._selector.driven import DrivenSelector
    from selection._topology import check_plot
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "selection._distribution.forecast": ["Forecast"],
            "selection._distribution.log": ["TransferLog"],
            "selection._distribution.pieces": [
                "MAX_PIECES",
                "MAX_PIECE_BYTES",
                "MIN_PIECE_BYTES",
                "SMALL_PIECE_BYTES",
                "each",
                "from_bitmap",
                "piece_bytes_for",
                "set_of",
                "span",
                "to_bitmap",
            ],
            "selection._distribution.repair": ["adopt", "ancestors"],
            "selection._distribution.scheduler": ["PATIENCE_S", "PieceScheduler"],
            "selection._distribution.suppliers": ["Location", "MAX_SUPPLIERS", "choose_suppliers"],
            "selection._monitor": ["Change", "Monitor", "run_monitor"],
            "selection._page": ["page_data", "render"],
            "selection._topology": ["check_plot"],
            "selection._selector.driven": ["DrivenSelector"],
        },
    )
