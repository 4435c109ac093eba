"""Real workers beside the libraries and servers that teams run. `.ci/run` runs `*_cases.py` on PostgreSQL."""
