"""Checks that the tests share. They use CVXPY and Clarabel, never the internals under test."""
