"""Running a policy: rollouts and traces in the model, and a controller beside a real system."""
