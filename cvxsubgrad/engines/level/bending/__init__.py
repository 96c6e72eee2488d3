"""Steps to the minimum of bent cuts, which the level method takes in place of its own if they pay.

They are a working-set method around an interior-point solve. The kinks near the best point are held
exactly, all others are fixed on their present side, and the next evaluation checks those sides.
While too many kinks lie on the way to the minimum, a damped Newton step stands in, on the curvature
that they add up to. Blocks of rows take part through a sample of their kinks.
"""
