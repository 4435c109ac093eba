"""Each runs in a process of its own, and prints what it found as JSON."""
