"""The regulations as pure functions.

NSS, APDM and DC are the three regulatory texts, which docs/rules/README.md names in full.
"""
