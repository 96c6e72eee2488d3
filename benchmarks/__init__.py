"""Benchmarks: `python -m benchmarks SET`. The demo: `python -m benchmarks.demo`."""
