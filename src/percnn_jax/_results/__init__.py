"""What a task returns, and how that predicts and is stored."""
