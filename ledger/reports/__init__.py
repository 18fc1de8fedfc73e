"""What a clerk looks at. Nothing here posts."""
