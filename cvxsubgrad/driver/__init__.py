"""The one loop that runs every method: limits, termination, history and progress."""
