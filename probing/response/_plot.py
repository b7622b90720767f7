"""Pictures of response curves."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from _tightlink.errors import UsageError
from _tightlink.files import StrPath, write_atomically
from probing.response._curve import ResponseCurve, fluid_bounds


def plot_curve(
    curves: ResponseCurve | Sequence[ResponseCurve], path: StrPath, *, capacity_bps: float, cross_bps: float
) -> None:
    """Draw curves against the fluid bounds of a link, as an .svg or .png file. Needs the `plot` extra."""
    curves = [curves] if isinstance(curves, ResponseCurve) else curves
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("svg", "png"):
        raise UsageError(f"a plot is written as .svg or .png, not as {Path(path).name}")
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise UsageError("plots need matplotlib: pip install 'tightlink[plot]'") from None
    available_bps = capacity_bps - cross_bps
    top_bps = max((float(curve.input_bps.max()) for curve in curves), default=capacity_bps)
    rates_bps = np.sort(np.append(np.linspace(top_bps / 1000, top_bps, 300), min(available_bps, top_bps)))
    lower_bps, upper_bps = fluid_bounds(rates_bps, capacity_bps, cross_bps)
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(
        rates_bps / 1e6, lower_bps / 1e6, upper_bps / 1e6, color="0.92", label="possible on one link"
    )
    axes.plot(rates_bps / 1e6, upper_bps / 1e6, color="0.2", linewidth=1.2, label="fluid bound")
    axes.axvline(available_bps / 1e6, color="0.5", linestyle=":", label="available bandwidth")
    for curve in curves:
        order = np.argsort(curve.input_bps)
        label = f"{curve.count} packets of {curve.size_bytes:,} bytes"
        axes.plot(curve.input_bps[order] / 1e6, curve.output_bps[order] / 1e6, ".-", linewidth=1, label=label)
    axes.set(xlabel="input rate (Mb/s)", ylabel="output rate (Mb/s)", xlim=(0, None), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=130)
    write_atomically(path, picture.getvalue())
