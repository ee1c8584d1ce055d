"""Finding out, from the residuals, what spoiled the measurements."""
