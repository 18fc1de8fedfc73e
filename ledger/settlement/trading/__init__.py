"""Calculate trading amounts and the surplus from interval data (NSS 2, APDM)."""
