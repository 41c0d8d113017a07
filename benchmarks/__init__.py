"""Speed, memory and accuracy, each beside a peer or the truth. Run `python -m benchmarks`."""
