"""A model without its statsmodels face."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from ..core.likelihood.base import Likelihood, likelihood_of
from ..core.likelihood.packed import PackedData
from ..core.parts.layout import Layout
from ..inputs import specification
from ..inputs.assembly.design import Design, distinct
from ..inputs.specification import Specification


@dataclass(frozen=True, eq=False)
class ModelDefinition:
    """The rows with their names, the keywords, and the parts that these make."""

    design: Design
    spec: Specification
    layout: Layout

    @classmethod
    def of(cls, design: Design, spec: Specification) -> ModelDefinition:
        """Put the rows and the keywords together, and check that they suit."""
        packed = specification.packed(design, spec)
        definition = cls(design, spec, packed.layout)
        vars(definition)["packed"] = packed
        return definition

    @cached_property
    def names(self) -> list[str]:
        """The parameters; one that clashes with a fixed effect gains a '_'."""
        return distinct(self.layout.names)

    @cached_property
    def packed(self) -> PackedData:
        """The rows in blocks. It raises ValueError once the data are removed."""
        rows = self.design.timed_rows(self.spec.cov_struct)
        return replace(PackedData.of(rows, self.layout), reml=self.spec.reml)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of `packed`."""
        return likelihood_of(self.packed)

    def restricted(self, reml: bool) -> ModelDefinition:
        """Return the same model, by REML or by ML."""
        definition = replace(self, spec=replace(self.spec, reml=reml))
        vars(definition)["packed"] = replace(self.packed, reml=reml)
        return definition

    def without_data(self) -> ModelDefinition:
        """Return the model with nothing that has an entry for each row."""
        return replace(self, design=self.design.without_data())
