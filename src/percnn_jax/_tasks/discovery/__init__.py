"""The stages of `discover`: a first equation, the choice of terms, and its doubts."""
