"""The calls to outside solvers. Nothing that they return is trusted unchecked."""
