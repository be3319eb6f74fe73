"""Which candidates are tried, for the published algorithm and for the default."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn

from sclearn_torch.classification.families import Family, SparseFamily, Workspace
from sclearn_torch.classification.features import Features, LinearFeatures, fourier_features
from sclearn_torch.classification.network import NetworkClassifier
from sclearn_torch.classification.shrinkage import Shrinkage
from sclearn_torch.classification.tuning import Classifier, HingeClassifier
from sclearn_torch.runtime.rows import Rows

PAPER_GRID = [0.0125, 0.025, 0.05, 0.5]
_COSTS = [0.1, 1.0, 10.0]
_LINEAR_COSTS = [0.01, 0.1, 1.0]
# Divided by the number of covariates, to which squared distances are proportional.
_GAMMAS = [0.2, 0.7, 2.5]
_SPARSE_PATH = [0.4 * 0.65**k for k in range(10)]
_TUNING_ROWS = (5000, 12.0)


@dataclass(frozen=True)
class Plan:
    """``kernel`` is "linear", the name of an exponential-power kernel with its ``power``, or a module."""

    kernel: str | nn.Module
    power: float
    published: bool
    penalty: str | None
    costs: list[float] | None
    gammas: list[float] | None
    budget: float

    @property
    def n_folds(self) -> int:
        return 10 if self.published else 5

    def state_bytes(self, n_rows: int, n_classes: int) -> float:
        """Roughly what the solvers keep per row, outside the feature budget."""
        margins = 1 if n_classes == 2 else n_classes
        if not self.published or isinstance(self.kernel, nn.Module):
            return 4.0 * n_rows * margins * 10
        maps = 1 if self.kernel == "linear" else len(self.gammas or PAPER_GRID)
        path = len(_SPARSE_PATH if self.penalty else self.costs or PAPER_GRID)
        return 4.0 * n_rows * margins * self.n_folds * ((maps + 5) * path + 6)

    def classifier(
        self, x: Tensor, rows: Rows, n_classes: int, focus: list[int], subsets: list[list[int]] | None = None
    ) -> Classifier:
        """``focus`` are columns known to matter. ``subsets``, smallest first, replace the choice of columns."""
        if isinstance(self.kernel, nn.Module):
            return NetworkClassifier(self.kernel, x, rows, n_classes, fall_back=not self.published)
        sample = slice(None) if self.published else rows.sample(*_TUNING_ROWS)
        n_folds, tolerance = min(self.n_folds, rows.total), 1e-3 if self.published else 3e-3
        space = Workspace(x, rows, sample, n_folds, self.budget, 2e-2, tolerance, noisy=self.published)
        everything, relative = list(range(x.shape[1])), not self.published
        if self.penalty is not None:
            label = {"rule": f"linear ({self.penalty})"}
            sparse = SparseFamily(space, LinearFeatures(everything), _SPARSE_PATH, label, relative=True, share=1.0)
            return HingeClassifier(space, [sparse], [list(range(len(_SPARSE_PATH)))], fall_back=relative, slack=1.0)

        # Entries are (level of complexity, columns, gamma); a gamma of None is the linear kernel.
        entries: list[tuple[int, list[int], float | None]] = []
        if self.kernel == "linear":
            entries = [(0, everything, None)]
        elif subsets is not None:
            entries = [(level, some, gamma) for level, some in enumerate(subsets) for gamma in self._gammas(some)]
        elif self.published:
            entries = [(0, everything, gamma) for gamma in self._gammas(everything)]
        else:
            narrow = [focus] if 0 < len(focus) < len(everything) else []
            entries = [(0, some, None) for some in (*narrow, everything)]
            entries += [(1, some, gamma) for some in narrow for gamma in self._gammas(some)]
            entries += [(1, everything, gamma) for gamma in self._gammas(everything)]
        families = []
        for _, columns, gamma in entries:
            features = LinearFeatures(columns) if gamma is None else self._kernel_map(columns, gamma, x, rows)
            path = self.costs or (PAPER_GRID if self.published else _LINEAR_COSTS if gamma is None else _COSTS)
            label = {"rule": "linear"} if gamma is None else {"rule": self.kernel, "gamma": gamma}  # type: ignore[dict-item]
            families.append(Family(space, features, path, label, relative=relative, share=1 / len(entries)))
        levels = [[entry[0]] * len(family.path) for entry, family in zip(entries, families, strict=True)]
        return HingeClassifier(space, families, levels, fall_back=relative, slack=float(subsets is not None))

    def shrinkage(self, x: Tensor, rows: Rows, focus: list[int]) -> Shrinkage | None:
        if self.published:
            return None
        everything = list(range(x.shape[1]))
        views = [everything, focus] if 0 < len(focus) < len(everything) else [everything]
        maps: list[Features] = [
            fourier_features(some, 1.5 / len(some), 1.0, rows.seed, x.device, 128) for some in views
        ]
        return Shrinkage([*maps, LinearFeatures(everything)] if len(everything) > 3 else maps, x, rows)

    def _kernel_map(self, columns: list[int], gamma: float, x: Tensor, rows: Rows) -> Features:
        return fourier_features(columns, gamma, self.power, rows.seed, x.device)

    def _gammas(self, columns: list[int]) -> list[float]:
        if self.gammas is not None or self.published:
            return self.gammas or PAPER_GRID
        # In many dimensions a narrow kernel sees no neighbours.
        return [gamma / len(columns) ** self.power for gamma in (_GAMMAS if len(columns) <= 5 else _GAMMAS[:2])]
