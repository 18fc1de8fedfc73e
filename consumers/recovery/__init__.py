"""Detects data that Kafka or the store has lost, so that no run uses incomplete inputs."""
