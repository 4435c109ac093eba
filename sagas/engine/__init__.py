"""Decides a saga's next progress from its current progress, an outcome and the time.

The engine does not use Django, read the clock or do any I/O.
"""
