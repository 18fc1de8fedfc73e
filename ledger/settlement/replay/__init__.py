"""Calculates recorded runs again: to verify them, to explain them, or to try other data."""
