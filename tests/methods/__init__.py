"""Tests of `cvxsubgrad.methods`."""
