"""The modules and classes that pickles of earlier releases name, as they are today.

Saved results name only the two public classes. But users can also pickle what a fit's
methods return, such as marginal means and predictions, which name their own.
"""

from __future__ import annotations

import sys
from importlib import import_module

_MOVED = {
    "base.transformation": "fitted.transformation",
    "core.correlation": "core.parts.errors.correlation",
    "core.data.units": "core.data.rescaling",
    "core.fitted.predictive": "core.conditional.predictive",
    "core.fitted.sampled.predictive": "core.conditional.sampled_predictive",
    "core.likelihood.sampled.blocks": "core.likelihood.sampled.sampled_blocks",
    "core.likelihood.sampled.drawing.integrals": "core.likelihood.sampled.integrals",
    "core.likelihood.sampled.mixture": "core.likelihood.sampled.precise",
    "core.likelihood.sampled.moments": "core.likelihood.sampled.given_data",
    "core.likelihood.sampled.symmetries": "core.likelihood.sampled.integrand",
    "core.parts.effects": "core.parts.random_effects",
    "core.parts.errors.distribution": "core.parts.error_distribution",
    "core.parts.errors.model": "core.parts.error_model",
    "core.parts.mean": "core.parts.fixed_effects",
    "core.predictive": "core.conditional.predictive",
    "diagnostics.choice": "fitted.model_choice",
    "diagnostics.mean": "diagnostics.mean_check",
    "diagnostics.mean.check": "diagnostics.mean_check",
    "inference.prediction": "prediction.predict",
    "inference.resampling": "inference.bootstrap",
    "reporting.frames": "tables",
    "reporting.linear": "inference.coefficients",
    "reporting.marginal.distribution.estimates": "marginal.means_and_quantiles",
    "reporting.marginal.effects": "marginal.contrasts",
    "reporting.marginal.means": "marginal.means_and_quantiles",
    "reporting.notes": "diagnostics.notes",
    "selection.paper": "selection.by_criterion",
    "summary": "reporting.summary",
    "trials.effects": "trials.sensitivity_results",
}
_RENAMED = {
    "core.conditional.predictive": {"Law": "Predictive"},
    "core.data.rescaling": {"Units": "Rescaling"},
}


def register() -> None:
    """Let the old names be imported."""
    for old, new in _MOVED.items():
        sys.modules[f"cfst_mixed.{old}"] = import_module(f"cfst_mixed.{new}")
    for place, names in _RENAMED.items():
        module = import_module(f"cfst_mixed.{place}")
        for old, new in names.items():
            setattr(module, old, getattr(module, new))
