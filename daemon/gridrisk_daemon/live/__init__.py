"""Following one grid: its state, its worker process and its results."""
