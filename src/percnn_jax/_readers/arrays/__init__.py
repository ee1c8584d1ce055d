"""Files of named arrays, and how their axes are found."""
