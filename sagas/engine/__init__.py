"""The decisions: (progress, outcome, now) -> next progress. No Django, no clock and no I/O."""
