"""Publishes the events, allocations and refusals that the store has recorded."""
