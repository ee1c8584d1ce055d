"""The network: Π-blocks and the initial state generator."""
