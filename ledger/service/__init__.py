"""The use cases, which are the only entry point for the commands, the Python API and the pages.

A use case takes a `Store` and plain arguments. It validates the arguments, opens the store, and
returns a typed result. It prints nothing: progress and notices go to callbacks.

This package imports none of its modules, so that each command loads only what it uses.
"""
