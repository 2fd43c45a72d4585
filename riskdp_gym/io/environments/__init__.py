"""Making a problem from a Gymnasium environment, by reading its table or by sampling it."""
