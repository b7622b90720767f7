"""How well `tightlink measure` finds available bandwidth and capacity: python -m demos.benchmarks.bandwidth"""
