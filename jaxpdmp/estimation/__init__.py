"""The recursive estimator: points, bandwidths and the kernel sums."""
