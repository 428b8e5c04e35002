"""Planning studies. Each is cut into numbered pieces, whose results depend on nothing but their numbers."""
