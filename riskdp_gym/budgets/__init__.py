"""Budgets: the least risks, the feasibility test, and grids."""
