"""From typed columns to messages, and from messages into the store."""
