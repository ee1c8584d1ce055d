"""What the experiments share: arguments, reference solutions, scores and figures."""
