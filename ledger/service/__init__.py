"""The use cases. The commands, the Python API and the pages call nothing else."""
