"""The latent parts, their sizes, and the readings and noise that both engines share."""
