"""A model without its statsmodels face."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from ..core.likelihood.base import Likelihood
from ..core.likelihood.choice import likelihood_of
from ..core.likelihood.problem import Problem
from ..core.parts.layout import Layout
from ..inputs import specification
from ..inputs.design import Design, distinct
from ..inputs.specification import Specification


@dataclass(frozen=True, eq=False)
class Study:
    """The rows with their names, the keywords, and the parts that these make."""

    design: Design
    spec: Specification
    layout: Layout

    @classmethod
    def of(cls, design: Design, spec: Specification) -> Study:
        """Put the rows and the keywords together, and check that they suit."""
        problem = specification.problem(design, spec)
        study = cls(design, spec, problem.layout)
        vars(study)["problem"] = problem
        return study

    @cached_property
    def names(self) -> list[str]:
        """The parameters; one that clashes with a fixed effect gains a '_'."""
        return distinct(self.layout.names)

    @cached_property
    def problem(self) -> Problem:
        """The rows in blocks. It raises ValueError once the data are removed."""
        rows = self.design.timed_rows(self.spec.cov_struct)
        return replace(Problem.of(rows, self.layout), reml=self.spec.reml)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of `problem`."""
        return likelihood_of(self.problem)

    def restricted(self, reml: bool) -> Study:
        """Return the same model, by REML or by ML."""
        study = replace(self, spec=replace(self.spec, reml=reml))
        vars(study)["problem"] = replace(self.problem, reml=reml)
        return study

    def without_data(self) -> Study:
        """Return the model with nothing that has an entry for each row."""
        return replace(self, design=self.design.without_data())
