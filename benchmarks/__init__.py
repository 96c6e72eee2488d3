"""Benchmarks and the demo. Run each with `python -m benchmarks.<name>`."""
