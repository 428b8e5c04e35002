"""A search read out for people: its paths, its risk broken down, and the distribution of the loss."""
