"""Timed UDP with no root: kernel receive timestamps, and pacing in a process of its own."""
