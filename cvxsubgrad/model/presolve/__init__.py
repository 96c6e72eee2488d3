"""Removes helper variables before the split: one reduction to a file, and the way back."""
