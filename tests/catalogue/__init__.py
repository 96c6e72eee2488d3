"""Small models drawn from practice, and the tests that solve them as a user would."""
