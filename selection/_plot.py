"""A drawing of a topology. It uses no pyplot, so it touches no global state and needs no display."""

import io
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch
from matplotlib.path import Path as Curve

from _tightlink.text import format_rate, printable
from probing._internal import Bottleneck, Flow
from probing._internal.core import Model
from selection._sites import Atlas
from selection._views import Branch, View, describe_rates, notes, views

_Predict = Callable[[list[Flow]], Mapping[Flow, float]]

# Blue and orange stay apart for colour-blind readers.
_INK, _FAINT, _PIPE, _CHOSEN, _LINK, _LINK_FILL = (
    "#1f2933",
    "#616e7c",
    "#cbd2d9",
    "#1f77c4",
    "#c2570c",
    "#fff1e0",
)

#: The layout of the drawing, in points. A row and a box have room for two lines of text.
_MARGIN, _ROW, _BEND, _BOX_WIDTH, _BOX_HEIGHT, _WIDEST_PIPE = 18.0, 30.0, 62.0, 92.0, 32.0, 13.0
_LETTER = 6.6  # generous for 10-point DejaVu Sans
#: PNG is drawn at twice a screen's resolution, and less where it would pass this many pixels a side.
_DPI, _MAX_PIXELS = 200, 16_000


def render(
    model: Model,
    failures: Mapping[str, str],
    predict: _Predict,
    chosen: Collection[str],
    kind: str,
    names: Mapping[str, str],
) -> bytes:
    found, loose = views(model)
    canvas = _Canvas()
    rates = [path.rate_bps() for path in model.paths.values()] + [
        link.rate_bps() for link in model.links.values()
    ]
    fastest_bps = max(filter(None, rates), default=1.0)
    for view in found:
        _draw_view(canvas, predict, view, chosen, fastest_bps, names)
    failed = [f"{printable(peer, 60)} failed: {printable(why)}" for peer, why in failures.items()]
    for line in [*notes(model, loose), *failed] or ([] if found else ["no paths"]):
        canvas.text(_MARGIN, canvas.bottom + 7, printable(line, 140), size=8.5, color=_FAINT)
        canvas.bottom += 14
    return canvas.save(kind)


def render_map(atlas: Atlas, rates_bps: Mapping[Flow, float], kind: str) -> bytes:
    """The matrix of rates, with a line between sites."""
    hosts = [host for site in atlas.sites.values() for host in site]
    cells = [[rates_bps.get((a, b), 0.0) / 1e6 or math.nan for b in hosts] for a in hosts]
    side = min(4 + len(hosts) * 12 / 72, _MAX_PIXELS / _DPI / 2)
    figure = Figure((side + 1, side), layout="constrained")
    axes = figure.add_subplot(title="Mb/s from row to column")
    norm = LogNorm() if any(rates_bps.values()) else None
    figure.colorbar(axes.imshow(cells, norm=norm, cmap="cividis"), shrink=0.6, format="%g")
    labels = [printable(atlas.label(host), 40) for host in hosts]
    axes.set_xticks(range(len(hosts)), labels, rotation=90, size=8, parse_math=False)
    axes.set_yticks(range(len(hosts)), labels, size=8, parse_math=False)
    for edge in itertools.accumulate(map(len, atlas.sites.values())):
        axes.axhline(edge - 0.5, color="white")
        axes.axvline(edge - 0.5, color="white")
    return _save(figure, kind, _DPI)


def _save(figure: Figure, kind: str, dpi: float) -> bytes:
    file = io.BytesIO()
    metadata = {"Date": None, "Creator": None} if kind == "svg" else None
    figure.savefig(file, format=kind, dpi=dpi, facecolor="white", metadata=metadata)
    return file.getvalue()


class _Canvas:
    """Points from the top left corner. It grows to hold what is drawn."""

    def __init__(self) -> None:
        self.figure = Figure()
        self.axes = self.figure.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()
        self.right = 0.0
        self.bottom = _MARGIN

    def text(self, x: float, y: float, text: str, *, size: float, ha: str = "left", **style: Any) -> None:
        self.axes.text(
            x, y, text, size=size, ha=ha, va="center_baseline", parse_math=False, zorder=5, **style
        )
        if ha == "left":
            self.right = max(self.right, x + len(text) * _LETTER * size / 11.5)

    def box(self, x: float, y: float, width: float, height: float, **style: Any) -> None:
        shape = "round,pad=0,rounding_size=7"
        patch = FancyBboxPatch((x, y - height / 2), width, height, shape, zorder=4, clip_on=False, **style)
        self.axes.add_artist(patch)

    def pipe(self, start: tuple[float, float], end: tuple[float, float], **style: Any) -> None:
        (x, y), middle = start, start[0] + _BEND / 2
        points = [start, (middle, y), (middle, end[1]), (x + _BEND, end[1]), end]
        codes = [Curve.MOVETO, Curve.CURVE4, Curve.CURVE4, Curve.CURVE4, Curve.LINETO]
        self.axes.add_artist(PathPatch(Curve(points, codes), fill=False, clip_on=False, **style))

    def save(self, kind: str) -> bytes:
        width, height = self.right + _MARGIN, self.bottom + _MARGIN / 2
        self.axes.set(xlim=(0, width), ylim=(height, 0))
        self.figure.set_size_inches(width / 72, height / 72)
        return _save(self.figure, kind, min(_DPI, _MAX_PIXELS * 72 / max(width, height)))


def _lay_out(view: View, top: float) -> tuple[dict[Branch, int], dict[Branch, float]]:
    """Each branch's depth, and its height on the page: peers in rows, links level with their middle."""
    depth, y = {view.root: 0}, {}
    pending, order = [view.root], []
    while pending:
        order.append(branch := pending.pop())
        depth.update(dict.fromkeys(branch.inner, depth[branch] + 1))
        pending += reversed(branch.inner)
        if branch.inner:
            top += _ROW / 4  # sets groups apart
        else:
            y[branch] = top + _ROW / 2
            top += _ROW
    for branch in reversed(order):
        if branch.inner:
            y[branch] = (y[branch.inner[0]] + y[branch.inner[-1]]) / 2
    return depth, y


def _draw_view(
    canvas: _Canvas,
    predict: _Predict,
    view: View,
    chosen: Collection[str],
    fastest_bps: float,
    names: Mapping[str, str],
) -> None:
    depth, y = _lay_out(view, canvas.bottom + 34)
    peers = [branch.peer for branch in depth if branch.peer]
    picked = [(p, view.hub) if view.towards_hub else (view.hub, p) for p in peers if p in chosen]
    title = f"Paths {view.title}"
    if picked:
        title += f": the {len(picked)} chosen reach {format_rate(sum(predict(picked).values()))}"
    canvas.text(_MARGIN, canvas.bottom + 6, title, size=12.5, weight="bold", color=_INK)
    legend = "Orange links are shared by every peer behind them. Line width shows the rate."
    canvas.text(_MARGIN, canvas.bottom + 23, legend, size=8.5, color=_FAINT)

    hub = printable(view.hub, 30)
    first_x = _MARGIN + len(hub) * _LETTER + 24
    canvas.box(_MARGIN, y[view.root], first_x - _MARGIN, _BOX_HEIGHT, facecolor=_INK, edgecolor=_INK)
    canvas.text(
        (_MARGIN + first_x) / 2, y[view.root], hub, size=10, ha="center", color="white", weight="bold"
    )
    step = _BEND + _BOX_WIDTH
    peer_x = first_x + (max(depth.values()) - 1) * step + _BEND + 8
    rates_x = peer_x + 26 + max(len(printable(names.get(peer, peer), 60)) for peer in peers) * _LETTER

    lit: set[Branch] = set()
    for branch in reversed(depth):
        if branch.peer in chosen or lit.intersection(branch.inner):
            lit.add(branch)
    for branch, level in depth.items():
        x = first_x + level * step
        for inner in branch.inner:
            canvas.pipe(
                (x, y[branch]),
                (peer_x if inner.peer else x + _BEND, y[inner]),
                linewidth=max(1.0, _WIDEST_PIPE * math.sqrt((inner.rate_bps or 0.0) / fastest_bps)),
                linestyle=":" if inner.rate_bps is None else "-",
                edgecolor=_CHOSEN if inner in lit else _PIPE,
                zorder=2 if inner in lit else 1,
            )
        if isinstance(branch.record, Bottleneck):
            _draw_link(canvas, branch.record, x - _BOX_WIDTH, y[branch])
        elif branch.peer:
            ink, weight = (_CHOSEN, "bold") if branch in lit else (_INK, "normal")
            canvas.box(peer_x - 7, y[branch], 14, 14, facecolor="white", edgecolor=ink, linewidth=1.6)
            name = printable(names.get(branch.peer, branch.peer), 60)
            canvas.text(peer_x + 14, y[branch], name, size=10, color=ink, weight=weight)
            canvas.text(rates_x, y[branch], describe_rates(branch.record), size=8.5, color=_FAINT)
    canvas.bottom = max(y.values()) + _ROW


def _draw_link(canvas: _Canvas, link: Bottleneck, x: float, y: float) -> None:
    dashes = "-" if link.sure else "--"
    canvas.box(x, y, _BOX_WIDTH, _BOX_HEIGHT, facecolor=_LINK_FILL, edgecolor=_LINK, lw=1.4, ls=dashes)
    rate = ("≥ " if link.lower_bound else "") + format_rate(link.rate_bps())
    if not link.sure:
        detail = "unsure"
    elif link.capacity_bps is None or link.capacity_bps == link.rate_bps():
        detail = "shared"
    else:
        detail = f"of {format_rate(link.capacity_bps)}"
    canvas.text(x + _BOX_WIDTH / 2, y - 6, rate, size=10, ha="center", color=_LINK, weight="bold")
    canvas.text(x + _BOX_WIDTH / 2, y + 7, detail, size=8, ha="center", color=_FAINT)
