"""Linear maps, and the array operations that treat dense and sparse matrices alike."""
