"""Telling a lack of memory from other failures."""


def out_of_memory(error: Exception) -> bool:
    """XLA has one type for all its errors, so only the text says which this is."""
    signs = ("RESOURCE_EXHAUSTED", "Out of memory")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)
