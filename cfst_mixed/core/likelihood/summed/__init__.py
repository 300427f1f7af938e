"""The normal family, from sums that are formed once. `Normal` gives the same numbers.

The likelihood depends on the data only through log|V| and the Gram matrix A'V⁻¹A of the
columns A = [X, y]. Here each group's V is σ² (N + T Γ T'), where N and T are known, and
one small matrix Γ holds all the other parameters. Two derivatives in Γ then have closed
forms. This is worth its lines because every robust fit to few groups also fits this
model, for its standard errors, and a trial's analyses repeat it hundreds of times.
"""
