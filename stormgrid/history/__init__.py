"""Land use through the years: which labels still hold, and when each pixel changed.

`labels.unchanged` picks the labelled pixels that a year's network learns from. `chain.Chain` joins
the networks' probabilities, and `imperviousness.steady_imperviousness` steadies the yearly
estimates.

Train every year with the same options, and with the defaults: `context` and `texture` on,
`priors="labels"` and 20,000 `samples`. Context also calibrates the probabilities, which the chain
takes at nearly their word. Give `Chain.of` the class shares of the labels as `priors`.
"""
