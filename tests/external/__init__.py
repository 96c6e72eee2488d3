"""Black boxes, linear operators and blocks of data."""
