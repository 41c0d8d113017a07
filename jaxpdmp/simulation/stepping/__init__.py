"""One step of a path: its noise, a wait and a landing."""
