"""What is chosen from the data: bandwidths, trends, and the fits built on them."""
