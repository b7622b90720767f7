"""Probe shapes, estimators, timed UDP and the packet simulator."""
