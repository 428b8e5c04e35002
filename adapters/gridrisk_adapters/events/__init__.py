"""CloudEvents 1.0 in structured JSON, the same on every transport."""
