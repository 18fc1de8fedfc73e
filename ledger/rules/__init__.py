"""The regulations as pure functions.

NSS, APDM and DC are the three regulatory texts, which docs/rules.md names in full.
"""
