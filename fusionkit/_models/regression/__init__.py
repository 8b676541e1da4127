"""The five regressions, and what is particular to them."""
