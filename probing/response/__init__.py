"""Probing response curves: how fast an even train arrives, against how fast it was sent.

After Liu, Ravindran, Liu and Loguinov, "Single-Hop Probing Asymptotics in Available Bandwidth Estimation:
Sample-Path Analysis" (IMC 2004), whose equations the docstrings cite.

>>> curve = period_test(10e6, 2.5e6, [7.5e6], size_bytes=1500, count=2)
>>> round(nbr(curve, 10e6, 2.5e6), 2)
1.25
"""

from probing.response._curve import ResponseCurve, bias_s, fluid_bounds, measure_curve, nbr
from probing.response._hop import Hop, intrusion_residual, period_test, trace_test
from probing.response._plot import plot_curve

__all__ = [
    "Hop",
    "ResponseCurve",
    "bias_s",
    "fluid_bounds",
    "intrusion_residual",
    "measure_curve",
    "nbr",
    "period_test",
    "plot_curve",
    "trace_test",
]
