"""What is predicted, without simulating."""
