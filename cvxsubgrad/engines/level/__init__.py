"""The level method, with flat and bent cuts."""
