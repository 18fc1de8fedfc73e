"""The daily figures that the checks read, gathered while a period is settled."""
