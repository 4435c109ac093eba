"""Running attempts, waking workers and sweeping. The only code that touches RQ."""
