"""Being a worker: processes, threads, RQ's worker and the sweep."""
