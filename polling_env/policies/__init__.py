"""What a policy is: plain, compiled, batched, a stable-baselines3 model, or stored in a file."""
