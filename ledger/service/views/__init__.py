"""Queries that browse the ledger at one position, for the pages and the JSON API.

They return everything that an auditor may see, and some can be limited to one participant's lines.
The caller decides who may see what.
"""
