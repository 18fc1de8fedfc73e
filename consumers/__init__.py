"""The Kafka service, the `wesm-kafka` command, and the clients for other systems.

The Python API is the names in `__all__` of `consumers.publisher` and of `consumers.reader`. Every
other module is internal and may change.
"""
