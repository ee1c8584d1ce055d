"""The experiment as a chain of Gaussian steps: dynamics, sensors and latent parts."""
