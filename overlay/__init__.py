"""Peers on trio: measure paths, survey shared bottlenecks, download from mirrors and distribute files."""
