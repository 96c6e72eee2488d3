"""A primal-dual interior-point method on the tape. Not from the paper."""
