"""Tests of `cvxsubgrad.geometry`."""
