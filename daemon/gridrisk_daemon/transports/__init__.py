"""How events come in and results go out."""
