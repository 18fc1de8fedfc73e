"""Reads workbooks so that a cell has the same meaning in every format.

The modules `xlsx`, `xlsb`, `xls` and `ods` only find what each cell stores. `cell_text` decides
what a stored number means, `grid` whether a formula's result is real, and `worksheets` what a
merged cell covers.
"""
