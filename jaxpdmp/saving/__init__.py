"""`save` and `load`: the record that each kind of value is saved as, and migrations."""
