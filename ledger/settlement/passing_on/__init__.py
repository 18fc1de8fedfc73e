"""Lump sums, late interest and end-users' credits (NSS 4.3, 4.4, 7)."""
