"""What `make bench` runs.

Each module's `measure(folder)` yields figures, each beside its baseline.
"""
