"""From first guesses to a fit: rounds of the solver, and rules that propose changes."""
