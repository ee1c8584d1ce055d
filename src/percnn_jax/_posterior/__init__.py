"""One inverse problem: its parts, and the negative log posterior that joins them."""
