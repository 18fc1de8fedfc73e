"""Prints the typed results of the use cases as tables, CSV or JSON."""
