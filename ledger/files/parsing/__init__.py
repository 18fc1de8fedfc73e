"""Turns the text cells of a recognized table into typed columns, and those into checked rows."""
