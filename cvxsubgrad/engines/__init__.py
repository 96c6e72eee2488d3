"""The default method: a plan, and a folder for each engine. None of it is the paper's."""
