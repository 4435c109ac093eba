"""The queries that read and write this app's tables, including claims and checkpoints."""
