"""Generates the manual's reference pages from the code. Run it with `make generate`."""
