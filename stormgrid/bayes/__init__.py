"""Learn a Bayesian network, compile it to tables and evaluate it."""
