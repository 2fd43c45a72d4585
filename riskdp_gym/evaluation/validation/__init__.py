"""Judging whether a policy keeps a requirement: one driver, and a check for each kind."""
