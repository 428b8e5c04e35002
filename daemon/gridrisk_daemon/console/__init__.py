"""The operator's page: its files, its routes, and what it draws."""
