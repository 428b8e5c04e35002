"""From events to a grid's present state. Nothing here waits, or reaches outside."""
