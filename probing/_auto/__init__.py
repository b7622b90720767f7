"""The default estimator of available bandwidth.

While the tight link's queue is never empty, the delay of the probes obeys

    change of delay = (probe bits - available bandwidth × time) / capacity

whatever their rate, with no bias but at the two ends of that busy period. So each train builds a short
queue, holds it, and then lets it drain (`shape`). The busy periods are cut out of the arrivals (`busy`) and
fitted all together (`fit`), or one by one if the rate moves (`moving`). `search` sends one round after another,
each planned (`plan`) from what the earlier ones showed (`findings`), and `verdict` puts the result in words.
"""
