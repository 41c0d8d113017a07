"""From a file or a data frame to a table of columns. Nothing here knows of jumps."""
