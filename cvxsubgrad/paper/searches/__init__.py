"""Sets the paper's methods up on a problem, and turns their steps into evidence."""
