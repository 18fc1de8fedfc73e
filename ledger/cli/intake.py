"""Transitional: these names are now in `ledger.cli.file_options`."""

from ledger.cli.file_options import *  # noqa: F403
