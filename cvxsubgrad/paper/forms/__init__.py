"""Reads a translated problem in the forms that the paper's methods take."""
