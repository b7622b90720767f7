"""How well `tightlink measure` finds available bandwidth and capacity: python -m benchmarks.bandwidth"""
