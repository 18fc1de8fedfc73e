"""What the publisher and the reader are built from."""
