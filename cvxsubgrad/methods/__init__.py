"""The methods, each a generator of steps, and the ledger to which they report."""
