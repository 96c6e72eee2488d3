"""Simple sets, prox-functions, and the subproblems that the methods solve over them."""
