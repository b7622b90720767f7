"""The default estimator of available bandwidth.

Most estimators are biased by the moments at which the tight link is idle. While its queue is never empty, which
is called a busy period, the delay of the probes obeys this rule at any probing rate:

    change of delay = (probe bits - available bandwidth × time) / capacity

So each train builds a short queue, holds it, and lets it drain. Markers, which are packets of the smallest size,
show the delay before the load and during the drain without adding to it.

- `verdict` is the entry point. It measures the capacity, runs the search, and turns the findings into an estimate.
- `search` sends one round after another. `plan` sizes each to the budget, and `shape` lays out its train.
- `findings` holds what the rounds have shown, and the guess of the rate at which to send the next.
- `busy` cuts the busy periods out of the arrivals. `fit` solves for all of them together, and `moving` reads them
  one by one if the rate changes.
- `full` recognises a link that competing TCP keeps full, where the rule would mislead.
"""
