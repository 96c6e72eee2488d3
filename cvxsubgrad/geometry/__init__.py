"""Sets and metrics."""
