"""Decision functions as a JSON description and named tensors. Only the classes named here can be rebuilt."""

from __future__ import annotations

import copy
from typing import Any

from torch import Tensor, nn

from sclearn_torch.classification.decision import Decision, NetworkDecision
from sclearn_torch.classification.features import FourierFeatures, LinearFeatures
from sclearn_torch.estimators.qiq import PlugInDecision
from sclearn_torch.nuisance.basis import linear_basis
from sclearn_torch.nuisance.continuous import Gaussian
from sclearn_torch.nuisance.counts import NegativeBinomial
from sclearn_torch.nuisance.laws import Law, Logistic, OrderedProbit
from sclearn_torch.nuisance.model import LinearIndex
from sclearn_torch.runtime.devices import CPU

_LAWS: dict[str, tuple[type[Law], tuple[str, ...]]] = {
    "gaussian": (Gaussian, ("centre", "spread")),
    "negative binomial": (NegativeBinomial, ("step", "typical", "cap")),
    "logistic": (Logistic, ("low", "high")),
    "ordered probit": (OrderedProbit, ("values",)),
}


def describe(decision: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if isinstance(decision, Decision):
        features, tensors = decision.features, {"weight": decision.weight, "bias": decision.bias}
        if isinstance(features, LinearFeatures):
            return {"type": "linear", "columns": features.columns}, tensors
        return {"type": "fourier", "columns": features.columns}, {**tensors, "frequencies": features.frequencies}
    if isinstance(decision, NetworkDecision):
        return {"type": "module", "n_classes": decision.n_classes}, dict(decision.module.state_dict())
    assert isinstance(decision, PlugInDecision)
    name, fields = next((name, fields) for name, (law, fields) in _LAWS.items() if type(decision.law) is law)
    description = {
        "type": "outcome model",
        "law": name,
        "parameters": [getattr(decision.law, field) for field in fields],
        "columns": decision.index.basis.linear,
        "thresholds": decision.thresholds,
        "weights": decision.weights,
    }
    return description, {"coefficients": decision.index.coefficients, "shared": decision.shared}


def rebuild(description: dict[str, Any], tensors: dict[str, Tensor], module: nn.Module | None) -> nn.Module:
    kind = description["type"]
    if kind == "module":
        return NetworkDecision(_with_weights(module, tensors), description["n_classes"])
    columns = description["columns"]
    if kind == "outcome model":
        law = _LAWS[description["law"]][0](*description["parameters"])
        index = LinearIndex(linear_basis(columns)[0], tensors["coefficients"])
        return PlugInDecision(law, index, tensors["shared"], description["thresholds"], description["weights"])
    features = LinearFeatures(columns) if kind == "linear" else FourierFeatures(columns, tensors["frequencies"])
    return Decision(features, tensors["weight"], tensors["bias"])


def _with_weights(module: nn.Module | None, tensors: dict[str, Tensor]) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise ValueError(
            "This rule's decision function is a torch module of your own. The file holds its weights but no code, "
            "so build the same module and pass it: load(path, module=...)."
        )
    module = copy.deepcopy(module).float().to(CPU)
    try:
        module.load_state_dict(tensors)
    except RuntimeError as error:
        raise ValueError(f"module differs from the one that was fitted. Pass the same layers. {error}") from None
    return module.eval()
