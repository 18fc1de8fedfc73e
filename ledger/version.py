"""The version of this software, and the edition of the rules that its runs follow."""

VERSION = "0.3.0"

# A run records its edition, and is replayed by the rules of that edition. An edition is added when
# a rule changes although the old rule was not an error.
#   2: What a raised claim still owes is billed in installments, not in one line.
#   3: The notes of statements were reworded.
#      A revision of the settings keeps the `INHERITED_SETTINGS` that it omits.
#      The events of `wesm.allocations` carry the totals of the bills.
EDITION = 3
EDITION_OF_INHERITED_SETTINGS = 3
EDITION_OF_PUBLISHED_BILLS = 3
