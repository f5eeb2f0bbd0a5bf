"""What a neural network sees, and its compiled forward pass."""
