"""The models that are timed. Each builder returns a fresh problem."""
