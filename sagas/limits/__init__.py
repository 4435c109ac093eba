"""Gates, locks and pauses, which can hold a saga back before its next action."""
