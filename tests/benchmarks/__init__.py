"""`make bench`: the figures of docs/performance.md, measured on servers that it starts."""
