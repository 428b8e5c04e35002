"""Puts the engine and the adapters together. Internal; the public interface is the `gridrisk` package."""
