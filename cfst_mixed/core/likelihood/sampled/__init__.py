"""The likelihood under separate tails or limits of detection, by importance sampling.

A group's effects are b = b(ν) Δ 1 + L W + Δ S, where x = (W, S) is N(0, I / U) with
S folded. Given the mixing variables, a row that is observed and normal is *exact*:
it leaves x a truncated normal law. The other rows, which are censored or have their
own tails, are stood in for by a *kernel*, and the draws are reweighted.

The points are fixed and the draws move with the parameters, so the estimate is a
smooth function, and its score is exact.
"""
