"""`make bench`: the figures of docs/explanations/performance.md, measured on servers that it starts."""
