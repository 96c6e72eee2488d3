"""One file for each box of the paper, as an endless generator of steps."""
