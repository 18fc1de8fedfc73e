"""Which software this is, and which edition of the rules its runs follow."""

VERSION = "0.2.0"

# A run records its edition and replays by it. One is added where a rule changes though the old one was no error.
# 2: what a raised claim still owes is billed in installments, and not in one line.
EDITION = 2
