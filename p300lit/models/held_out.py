"""The loss and the AUC of held-out examples that are scored batch by batch."""

import numpy as np
import torch
from torch import Tensor, distributed
from torch.nn import functional as F

from p300lit.scoring.metrics import auc


class HeldOut:
    def __init__(self) -> None:
        self._batches: list[Tensor] = []  # rows of score, label, weight and number

    def add(self, scores: Tensor, y: Tensor, weight: Tensor | None = None, number: Tensor | None = None) -> None:
        weight = torch.ones_like(y) if weight is None else weight
        number = torch.full_like(y, -1) if number is None else number
        self._batches.append(torch.stack([column.detach().cpu().double() for column in (scores, y, weight, number)]))

    def metrics(self) -> dict[str, float]:
        """`loss`, and `auc` unless a class is missing."""
        scores, y, weight, _ = self._of_all_ranks()
        metrics = {"loss": float(F.binary_cross_entropy_with_logits(scores, y, weight))}
        if len(y.unique()) == 2:
            metrics["auc"] = auc(y.long().numpy(), scores.numpy())
        return metrics

    def _of_all_ranks(self) -> Tensor:
        columns = torch.cat(self._batches, dim=1)
        if not (distributed.is_available() and distributed.is_initialized()):
            return columns
        gathered = [columns] * distributed.get_world_size()
        distributed.all_gather_object(gathered, columns)
        examples = torch.cat(gathered, dim=1)
        numbers = examples[3].numpy()
        if (numbers < 0).any():
            return examples
        # Ranks repeat a few examples, so that all have equally many.
        return examples[:, np.unique(numbers, return_index=True)[1]]
