"""Solvers of the KKT system of a Newton step, one class for each structure.

    [ H  A' ] [ dx ]   [ rhs          ]
    [ A  0  ] [ dy ] = [ equality_rhs ],    H = diag(d) + the sum of J'WJ over some linear maps J.

To add a structure, subclass `KKTSolver` in a new file and list the class in `choice.STRUCTURES`.
"""
