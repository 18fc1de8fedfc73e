"""Decides who may see what. Each function runs a query and removes what its viewer may not see."""
