"""Any kind of policy, as one thing: a controller with a memory, on the user's own states."""
