"""Users' files. A reader lists the contents, `layout` finds the axes, and `cut` reads."""
