"""From interval data to trading amounts and the surplus (NSS 2, APDM)."""
