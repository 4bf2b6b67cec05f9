"""What is minimised: families, losses and penalties."""
