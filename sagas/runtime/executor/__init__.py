"""Running one claimed saga: the loop, its checkpoints and its lease."""
