"""Writes statements, bills and the journal as files for other people."""
