"""One interval of a cascade: chances, balance, protection, plan and execution."""
