"""Douglas-Rachford splitting on the functions' proximal operators. Not from the paper."""
