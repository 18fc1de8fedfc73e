"""Reads records from Kafka and commits them to the store, together with their offsets."""
