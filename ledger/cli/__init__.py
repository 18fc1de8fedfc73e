"""The `wesm-ledger` commands. Each parses its arguments, calls a use case and prints the result.

A command imports its use case when it runs, so that `--help` and each other command start quickly.
"""
