"""The read-only pages and JSON API. `visibility` decides what each viewer may see."""
