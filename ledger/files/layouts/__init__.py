"""Recognises which kind of table a sheet holds, from its headers and its shape."""
