"""What a user asks for: fit, identify, discover, train, solve, posterior and compare."""
