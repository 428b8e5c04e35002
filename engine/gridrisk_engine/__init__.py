"""The mathematics: arrays in, results out. Internal; the public interface is the `gridrisk` package."""
