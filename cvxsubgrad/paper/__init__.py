"""All that is the paper's: its six methods, their subproblems, multipliers and guarantees."""
