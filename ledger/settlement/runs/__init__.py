"""Requests, the calculation, and posting its result."""
