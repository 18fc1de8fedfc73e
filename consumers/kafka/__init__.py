"""The connection to Kafka: settings, authentication, topics, reading and publishing."""
