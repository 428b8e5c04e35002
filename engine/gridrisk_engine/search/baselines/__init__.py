"""The methods that the default search is compared with: `exhaustive`, `paper` and `monte_carlo`."""
