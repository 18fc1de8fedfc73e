"""Requests for runs, the calculation of their results, posting, and change detection."""
