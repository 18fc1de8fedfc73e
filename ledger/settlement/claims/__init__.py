"""Additional compensation: review, installments and collection (DC 10)."""
