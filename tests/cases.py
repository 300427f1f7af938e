"""Small simulated models of every kind, each beside its dense reference."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy.linalg import block_diag

import cfst_mixed as cm
from tests import dense

# For each structure: its object, true parameters, and dense correlation matrix.
CORRELATIONS = {
    None: (None, [], lambda t, phi: np.eye(len(t))),
    "AR1": (cm.AR(1), [-0.5], dense.ar),
    "AR2": (cm.AR(2), [0.7, -0.4], dense.ar),
    "AR3": (cm.AR(3), [0.4, -0.3, 0.3], dense.ar),
    "CAR1": (cm.CAR1(), [0.5], lambda t, phi: dense.car1(t, *phi)),
    "DEC": (cm.DEC(), [0.5, 1.3], lambda t, phi: dense.dec(t, *phi)),
    "Exchangeable": (
        cm.Exchangeable(),
        [0.4],
        lambda t, phi: dense.exchangeable(len(t), *phi),
    ),
}
# Keywords of Case: each part of the error model alone, and all of them together.
ERRORS = {
    "plain": {},
    **{name: {"corr": name} for name in ("AR1", "AR2", "CAR1", "DEC", "Exchangeable")},
    "weights": {"weights": True},
    "var_groups": {"levels": True},
    "components": {"components": True},
    "all": {"corr": "CAR1", "weights": True, "levels": True, "components": True},
}


@dataclass(frozen=True)
class Case:
    """A model, its true parameters, and shuffled rows drawn from it."""

    family: str = "skew-t"
    q: int = 2
    skew: Any = None  # a mask is a tuple of rows
    nu: float = 5.0
    re_cov: str = "full"
    corr: str | None = None
    weights: bool = False
    levels: bool = False
    components: bool = False
    fixed: tuple[str, ...] = ("one", "x1", "z")
    sizes: tuple[int, ...] = (7, 1, 2, 6, 4, 7, 5, 3)
    repeats: int = 1  # of the sizes
    seed: int = 0

    @property
    def random(self):
        """The columns of Z. Exchangeable errors leave no room for an intercept."""
        return ["one", "x1", "x2", "x3", "z"][self.corr == "Exchangeable" :][: self.q]

    @cached_property
    def mask(self):
        """The free entries of Δ."""
        if not (self.family.startswith("skew") and self.q):
            return np.zeros((self.q, 0), bool)
        if self.skew == "diag":
            return np.eye(self.q, dtype=bool)
        if isinstance(self.skew, tuple):
            return np.array(self.skew, bool)
        return np.ones((self.q, self.skew or min(self.q, 2)), bool)

    @cached_property
    def truth(self):
        """The true parameters, by name."""
        rng, q = np.random.default_rng(self.seed), self.q
        root = 0.4 * rng.normal(size=(q, q))
        D = root @ root.T + 0.2 * np.eye(q)
        return {
            "beta": rng.normal(size=len(self.fixed)),
            "sigma2": rng.uniform(0.3, 0.8),
            "D": D if self.re_cov == "full" else np.diag(np.diag(D)),
            "Delta": 1.3 * rng.normal(size=self.mask.shape) * self.mask,
            "phi": np.array(CORRELATIONS[self.corr][1]),
            "ratios": np.array([0.5, 2.5] * self.levels),
            "vcomp": np.array([0.3, 0.6] * self.components),
            "nu": self.nu if self.family.endswith("t") else np.inf,
        }

    @property
    def _d_entries(self):
        return (np.tril_indices if self.re_cov == "full" else np.diag_indices)(self.q)

    def pack(self, **changes):
        """Return the true vector with some changes, in the documented order."""
        p = {name: np.asarray(a, float) for name, a in (self.truth | changes).items()}
        parts = [p["beta"], p["sigma2"], p["D"][self._d_entries]]
        parts += [p["Delta"].T[self.mask.T], p["phi"], p["ratios"], p["vcomp"]]
        return np.hstack(parts + [p["nu"]] * self.family.endswith("t"))

    def unpack(self, vector):
        """Invert ``pack``."""
        counts = {name: np.size(a) for name, a in self.truth.items()}
        counts |= {"D": len(self._d_entries[0]), "Delta": self.mask.sum()}
        pieces = np.split(np.asarray(vector), np.cumsum(list(counts.values())))
        p = dict(zip(counts, pieces, strict=False))
        D, Delta = np.zeros((self.q, self.q)), np.zeros(self.mask.shape)
        D[self._d_entries] = D.T[self._d_entries] = p["D"]
        Delta.T[self.mask.T] = p["Delta"]
        nu = p["nu"][0] if len(p["nu"]) else np.inf
        return p | {"sigma2": p["sigma2"][0], "D": D, "Delta": Delta, "nu": nu}

    @cached_property
    def data(self):
        """The rows, in random order and with gaps in time."""
        rng, sizes = np.random.default_rng(self.seed + 1), self.sizes * self.repeats
        n = sum(sizes)
        t = np.hstack([np.cumsum(rng.choice([1.0, 1.0, 2.0, 3.0], k)) for k in sizes])
        if self.corr in ("CAR1", "DEC"):
            t += rng.uniform(-0.3, 0.3, n)
        data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "x3", "z"])
        data = data.assign(
            id=np.repeat(np.arange(len(sizes)), sizes),
            t=t,
            one=1.0,
            w=rng.uniform(0.3, 3, n),
            level=rng.permutation(np.resize(["a", "b", "c"], n)),
            sub=rng.choice(["p", "q", "r"], n),
            y=0.0,
        )
        groups, p = self.joint(data, self.truth)
        data["y"] = np.hstack([_draw(group, p, rng) for group in groups])
        return data.sample(frac=1, random_state=self.seed)

    @property
    def keywords(self):
        """The keywords of `cm.mixedlm` that do not choose the family."""
        found = {"groups": "id", "re_cov": self.re_cov}
        if self.q:
            found["re_formula"] = " + ".join(["0", *self.random])
        if self.corr:
            found |= {"cov_struct": CORRELATIONS[self.corr][0], "time": "t"}
        if self.weights:
            found["weights"] = "w"
        if self.levels:
            found["var_groups"] = "level"
        if self.components:
            found["vc_formula"] = {"slope": "0 + z", "sub": "0 + C(sub)"}
        return found

    @property
    def formula(self):
        """The response and the fixed effects."""
        return " + ".join(["y ~ 0", *self.fixed])

    def build(self, data=None, **changes):
        """Return the package's model."""
        keywords = {**self.keywords, "family": self.family}
        if self.mask.size:
            keywords["skew"] = self.mask if isinstance(self.skew, tuple) else self.skew
        data = self.data if data is None else data
        return cm.mixedlm(self.formula, data, **keywords | changes)

    @cached_property
    def model(self):
        """The package's model of `data`."""
        return self.build()

    def at(self, **changes):
        """Return results at the true parameters, with some changes."""
        return self.model.fit(self.pack(**changes), maxiter=0)

    def _parts(self, data, p):
        """Yield each group without its components, and their columns."""
        table = {name: data[name].to_numpy() for name in data}
        for name, columns in (("X", self.fixed), ("Z", self.random)):
            table[name] = data[list(columns)].to_numpy(float)
        table["V"] = np.c_[table["z"], table["sub"][:, None] == list("pqrs")]
        for label in np.unique(table["id"]):
            rows = {name: a[table["id"] == label] for name, a in table.items()}
            R = CORRELATIONS[self.corr][2](rows["t"], p["phi"])
            if self.weights:
                R = dense.weighted(rows["w"], R)
            if self.levels:
                ratios = dict(zip("abc", [1, *p["ratios"]], strict=True))
                R = dense.by_level(rows["level"], ratios, R)
            group = dense.Group(rows["y"], rows["X"], rows["Z"], R)
            yield group, rows["V"][:, : 5 * self.components]

    def groups(self, data, p):
        """Return dense groups whose error scale holds the components."""
        vcomp = np.repeat(p["vcomp"], [1, 4] * self.components)
        return [
            g._replace(R=dense.with_components(V, vcomp, p["sigma2"], g.R))
            for g, V in self._parts(data, p)
        ]

    def joint(self, data, p):
        """Return dense groups and parameters in which b includes the components.

        They follow it in the order slope, then the subgroups p, q, r and s.
        """
        vcomp = np.repeat(p["vcomp"], [1, 4] * self.components)
        wide = {
            "D": block_diag(p["D"], np.diag(vcomp)),
            "Delta": np.pad(p["Delta"], [(0, len(vcomp)), (0, 0)]),
        }
        groups = [g._replace(Z=np.c_[g.Z, V]) for g, V in self._parts(data, p)]
        return groups, p | wide


def _draw(group, p, rng):
    nu, (q, r) = p["nu"], p["Delta"].shape
    stretch = 1.0 if np.isinf(nu) else np.sqrt(nu / rng.chisquare(nu))
    b = stretch * np.linalg.cholesky(p["D"]) @ rng.normal(size=q)
    b += p["Delta"] @ (dense.centring(nu) + stretch * abs(rng.normal(size=r)))
    error = np.linalg.cholesky(p["sigma2"] * group.R) @ rng.normal(size=len(group.y))
    return group.X @ p["beta"] + group.Z @ b + stretch * error


@st.composite
def cases(draw, max_r=2):
    """Draw any family, skew pattern and error model."""
    # From one seed, since Hypothesis would otherwise favour the plainest choices.
    seed = draw(st.integers(0, 2**31))
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    q = pick(0, 1, 2, 2, 3, 3)
    mask = rng.random((q, pick(*range(1, max_r + 1)))) < 0.6
    mask[: min(q, 1)] |= ~mask.any(axis=0)
    skews = [*range(1, max_r + 1), tuple(map(tuple, mask)), *["diag"] * (q <= max_r)]
    return Case(
        family=pick("skew-t", "skew-t", "skew-t", "skew-normal", "t", "normal"),
        q=q,
        skew=pick(*skews),
        nu=pick(2.2, 3.0, 6.5, 80.0),
        re_cov=pick("full", "full", "diag"),
        corr=pick(None, *CORRELATIONS),
        weights=pick(False, True),
        levels=pick(False, True),
        components=q == 0 or pick(False, False, True),
        seed=seed,
    )


def differences(function, x, step=1e-5):
    """Return central differences, with the derivative's axis last."""
    steps = np.diag(step * np.maximum(abs(x), 0.1))
    slopes = [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps]
    return np.stack(slopes, axis=-1)
