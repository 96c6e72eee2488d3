"""What each nonlinear node, and each batch of rows, adds to the Newton system. See `base.py`."""
