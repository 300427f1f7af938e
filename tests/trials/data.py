"""A simulated trial with dropout, and conditional mean imputation done by hand."""

import numpy as np
import pandas as pd
import patsy

import cfst_mixed as cm

WEEKS = np.array([1, 2, 4, 6])
MMRM = {"cov_struct": cm.Unstructured(), "time": "week"}


def whole_trial(n=36, arms=("placebo", "drug"), seed=0):
    """Return a row for every visit, with NaN where a subject missed it.

    The treated arms have a wider spread. Some subjects leave, and some have a gap.
    """
    rng = np.random.default_rng(seed)
    arm, base, t = np.arange(n)[:, None] % len(arms), rng.normal(size=(n, 1)), WEEKS / 6
    b = rng.exponential(size=(n, 2)) - 1 + 0.5 * rng.normal(size=(n, 2))
    noise = b[:, :1] + b[:, 1:] * t + 0.5 * rng.standard_t(6, (n, 4))
    y = 0.5 * base - 3 * arm * t + (1 + 0.5 * arm) * noise
    seen = np.arange(4) <= np.resize([3, 2, 3, 1, 3, 3, 0, 2, 3, 3, 3], n)[:, None]
    seen[[1, 2, 5, 7], [1, 1, 2, 0]] = False
    columns = {
        "id": 101 + np.arange(n)[:, None],
        "arm": np.array(arms)[arm],
        "week": WEEKS,
        "t": t,
        "base": base,
        "sex": rng.choice(["f", "m"], (n, 1)),
        "y": np.where(seen, y, np.nan),
    }
    return pd.DataFrame(
        {name: np.broadcast_to(a, y.shape).ravel() for name, a in columns.items()}
    )


def trial(*args, **keywords):
    """Return the trial as people have it, with no row for a missed visit."""
    return whole_trial(*args, **keywords).dropna().reset_index(drop=True)


def fit(data, formula="y ~ base + t * arm", reml=False, **keywords):
    keywords = {"groups": "id", "family": "normal", "eval_env": 1} | keywords
    return cm.mixedlm(formula, data, **keywords).fit(reml=reml)


def means(res, whole, formula):
    """Return each subject's means (subjects, visits) in their arm and the reference."""
    info = patsy.dmatrix(formula.split("~")[1], whole).design_info
    beta = res.fe_params[info.column_names].to_numpy()
    return [
        (np.asarray(patsy.dmatrix(info, rows)) @ beta).reshape(-1, 4)
        for rows in (whole, whole.assign(arm="placebo"))
    ]


def impute(whole, own, reference, predict, assume):
    """Complete the response, one subject at a time.

    ``predict(residuals, arm, last)`` gives the conditional means of all the residuals.
    The visits after ``last`` follow the reference arm's regression on the others.
    """
    out = whole.y.to_numpy(copy=True).reshape(-1, 4)
    for y, mine, other, arm in zip(out, own, reference, whole.arm[::4], strict=True):
        seen = np.isfinite(y)
        last = max(np.flatnonzero(seen), default=-1)
        after, filled = np.arange(4) > last, mine + predict(y - mine, arm, 3)
        if assume == "copy-reference" and arm != "placebo":
            filled[after] = (other + predict(y - other, "placebo", 3))[after]
        elif assume != "mar" and arm != "placebo":
            lead = (mine - other)[last] * (assume == "copy-increments" and last >= 0)
            filled[after] = (other + lead + predict(y - mine, arm, last))[after]
        y[~seen] = filled[~seen]
    return out


def gaussian(covariances):
    """Return `predict` for a covariance by arm, joined as in Carpenter (2013)."""

    def predict(e, arm, last):
        own, other, k = covariances[arm], covariances["placebo"], last + 1
        carry = np.vstack([np.eye(k), other[k:, :k] @ np.linalg.inv(other[:k, :k])])
        seen = np.flatnonzero(np.isfinite(e))
        return carry @ own[:k, seen] @ np.linalg.solve(own[np.ix_(seen, seen)], e[seen])

    return predict


def jointly(whole, own, reference, covariance):
    """Complete the response from each subject's joint distribution, as rbmi does.

    The column ``why`` holds the assumption, and ``on`` marks the visits on treatment.
    ``covariance(rows)`` gives that of one subject's rows. Under copy reference, gaps
    are filled from the subject's own arm, given the visits on treatment.
    """
    out = whole.y.to_numpy(copy=True).reshape(-1, 4)
    for i, (y, mine, other) in enumerate(zip(out, own, reference, strict=True)):
        rows, seen = whole[4 * i : 4 * i + 4], np.isfinite(y)
        k = max(np.flatnonzero(seen & rows.on), default=-1) + 1
        after, why = np.arange(4) >= k, rows.why.iloc[0]
        S, R = covariance(rows), covariance(rows.assign(arm="placebo"))

        def given(mean, cov, at, y=y):
            return mean + cov[:, at] @ np.linalg.solve(cov[at][:, at], (y - mean)[at])

        if why == "mar" or k == 4 or rows.arm.iloc[0] == "placebo":
            filled = given(mine, S, seen)
        elif why == "copy-reference":
            filled = np.where(
                after, given(other, R, seen), given(mine, S, seen & ~after)
            )
        else:
            lead = (mine - other)[k - 1] * (why == "copy-increments" and k > 0)
            carry = R[:, :k] @ np.linalg.inv(R[:k, :k])
            cov = R + carry @ (S - R)[:k, :k] @ carry.T
            filled = given(np.where(after, other + lead, mine), cov, seen)
        y[~seen] = filled[~seen]
    return out


def ancova(whole, y, covariates="base"):
    """Return each treated arm's effect at each visit, in the order of the table."""
    X = patsy.dmatrix(f"C(arm, Treatment('placebo')) + {covariates}", whole[::4])
    at = X.design_info.slice("C(arm, Treatment('placebo'))")
    return np.linalg.lstsq(X, y, rcond=None)[0][at].ravel()
