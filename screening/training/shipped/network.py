"""Stage `network`: fit the sound classifier with PyTorch, which nothing else needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from screening.sensors.sound.network import (
    ENVELOPES,
    INPUTS,
    POOLED,
    PREFIX,
    SCENE,
    SCENE_DILATIONS,
    SOUND_DILATIONS,
    SOURCES,
    UNIT_DB,
)
from screening.training.shipped.work import Arrays, Stage, files_of, load_arrays, save_arrays

SOUND_WIDTH, SCENE_WIDTH = 48, 80
SCENE_WEIGHTS = {
    "reduced": 3, "second_sleeper": 1.5, "loud_second_sleeper": 1.5, "cut": 2,
    "margin_db": 0.4, "gain_range_db": 0.3, "noise_reduction": 0.3,
}  # fmt: skip
MOMENTUM = 0.93
Batch = Mapping[str, torch.Tensor]


def run(stage: Stage) -> dict[str, float]:
    """Train from the last checkpoint, if any, and return the losses on the development scenes."""
    params, folder = stage.params, stage.folder()
    torch.set_num_threads(params["threads"])
    torch.manual_seed(params["seed"])
    trainer, checkpoint = Trainer(params), folder / "checkpoint.npz"
    scenes, development = _scenes("training"), _scenes("development")
    done = trainer.restore(load_arrays(checkpoint)) if checkpoint.exists() else 0
    for step in range(done, params["steps"]):
        trainer.step(scenes, step)
        if (step + 1) % params["checkpoint_steps"] == 0:
            save_arrays(checkpoint, trainer.state(step + 1))
            print(f"Step {step + 1}: {mean_losses(trainer.classifier, development)}", flush=True)
    save_arrays(folder / "network.npz", trainer.classifier.arrays())
    return mean_losses(trainer.classifier, development)


def _scenes(split: str) -> Arrays:
    files = [load_arrays(path) for path in files_of("scenes") if path.name.startswith(split)]
    return {name: np.concatenate([file.pop(name) for file in files]) for name in list(files[0])}


class Classifier(nn.Module):
    """The layers of `screening.sensors.sound.network.Network`, under the same names."""

    def __init__(self) -> None:
        super().__init__()
        sizes = {
            "sound_in": (INPUTS, SOUND_WIDTH),
            "sound_out": (SOUND_WIDTH, len(SOURCES) + 1),
            "scene_in": (SOUND_WIDTH + ENVELOPES, SCENE_WIDTH),
            "scene_out": (SCENE_WIDTH, len(SCENE)),
        }
        sizes |= {f"sound_{i}": (3 * SOUND_WIDTH, SOUND_WIDTH) for i in range(len(SOUND_DILATIONS))}
        sizes |= {f"scene_{i}": (3 * SCENE_WIDTH, SCENE_WIDTH) for i in range(len(SCENE_DILATIONS))}
        self.layers = nn.ModuleDict({name: nn.Linear(*size) for name, size in sizes.items()})

    def forward(self, rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        hidden = self._stack("sound", self.layers["sound_in"](rows), SOUND_DILATIONS).relu()
        sounds = self.layers["sound_out"](hidden)
        pooled = hidden.unflatten(1, (-1, POOLED)).mean(dim=2)
        pooled = torch.cat([pooled, rows[:, POOLED // 2 :: POOLED, -ENVELOPES:]], 2)
        hidden = self._stack("scene", self.layers["scene_in"](pooled), SCENE_DILATIONS)
        return sounds, self.layers["scene_out"](hidden.relu())

    def _stack(self, name: str, hidden: torch.Tensor, dilations: tuple[int, ...]) -> torch.Tensor:
        for number, dilation in enumerate(dilations):
            layer = self.layers[f"{name}_{number}"]
            # As a channels-last 2-D convolution, which runs several times faster than Conv1d.
            taps = layer.weight.unflatten(1, (3, -1)).transpose(1, 2)[:, :, None]
            change = functional.conv2d(
                hidden.transpose(1, 2)[:, :, None],
                taps,
                layer.bias,
                padding=(0, dilation),
                dilation=(1, dilation),
            )
            hidden = hidden + change[:, :, 0].transpose(1, 2).relu()
        return hidden

    def arrays(self) -> Arrays:
        """Return the layers as a model stores them."""
        return {
            PREFIX + name: torch.vstack([layer.weight.T, layer.bias]).detach().numpy()
            for name, layer in self.layers.items()
        }


class Trainer:
    """Muon (Jordan et al. 2024) for the hidden layers, and AdamW for the rest.

    PyTorch's own Muon works in bfloat16, which takes half as long as the step itself on most CPUs.
    """

    def __init__(self, params: Mapping[str, Any]) -> None:
        self.params, self.classifier = params, Classifier()
        named = dict(self.classifier.named_parameters())
        self.hidden = {n: p for n, p in named.items() if p.ndim == 2 and "_out" not in n}
        self.velocity = {name: torch.zeros_like(weights) for name, weights in self.hidden.items()}
        self.rest = {name: weights for name, weights in named.items() if name not in self.hidden}
        self.adam = torch.optim.AdamW(self.rest.values(), betas=(0.9, 0.98), weight_decay=0)

    def step(self, scenes: Arrays, step: int) -> None:
        """Learn from one batch. It follows from `step`, so that a resumed run ends the same."""
        rng = np.random.default_rng([self.params["seed"], step])
        torch.manual_seed(int(rng.integers(1 << 31)))
        picked = rng.integers(0, len(scenes["input"]), self.params["batch"])
        batch = {name: torch.from_numpy(values[picked]) for name, values in scenes.items()}
        batch["input"] = _disguised(batch["input"].float())
        self.classifier.zero_grad()
        torch.stack(list(losses(self.classifier, batch).values())).sum().backward()
        nn.utils.clip_grad_norm_(self.classifier.parameters(), 1)
        rate = self.params["rate"] * min((step + 1) / 100, 1 - step / self.params["steps"])
        self.adam.param_groups[0]["lr"] = rate
        self.adam.step()
        with torch.no_grad():
            for name, weights in self.hidden.items():
                assert weights.grad is not None
                ahead = weights.grad.lerp(
                    self.velocity[name].lerp_(weights.grad, 1 - MOMENTUM), MOMENTUM
                )
                weights.mul_(1 - rate * self.params["weight_decay"])
                weights.sub_(_orthogonal(ahead), alpha=rate * 0.2 * max(weights.shape) ** 0.5)

    def state(self, done: int) -> Arrays:
        """Return all that training needs to go on."""
        return {name: part.detach().numpy() for name, part in self._tensors().items()} | {
            "done": np.array(done)
        }

    def restore(self, state: Arrays) -> int:
        """Take up a checkpoint, and return its number of steps."""
        for weights in self.rest.values():
            moments = {name: torch.zeros_like(weights) for name in ("exp_avg", "exp_avg_sq")}
            self.adam.state[weights] = {"step": torch.tensor(0.0), **moments}
        with torch.no_grad():
            for name, tensor in self._tensors().items():
                tensor.copy_(torch.from_numpy(state[name]))
        return int(state["done"])

    def _tensors(self) -> dict[str, torch.Tensor]:
        tensors: dict[str, torch.Tensor] = {**self.hidden, **self.rest}
        tensors |= {f"{name}.velocity": part for name, part in self.velocity.items()}
        for name, weights in self.rest.items():
            tensors |= {f"{name}.{key}": part for key, part in self.adam.state[weights].items()}
        return tensors


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """Bring all singular values near 1, by five Newton-Schulz steps."""
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (-4.775 * gram + 2.0315 * gram @ gram) @ matrix
    return matrix


def _disguised(rows: torch.Tensor) -> torch.Tensor:
    """Move the bands and change the contrast a little, so that no voice is learned by heart."""
    parts = rows[..., :-ENVELOPES].unflatten(2, (3, -1))
    bands = parts.shape[3]
    index = torch.arange(bands)
    places = (index + 1.2 * torch.randn(len(rows), 1) * (index + 4) / bands).clamp(0, bands - 1)
    mixing = (1 - (index[:, None] - places[:, None]).abs()).relu()
    mixing *= torch.exp(0.08 * torch.randn(len(rows), 1, 1))
    moved = (parts.flatten(1, 2) @ mixing).view_as(parts)
    moved[:, :, 2] += 0.12 * torch.randn(len(rows), 1, bands)
    return torch.cat([moved.flatten(2), rows[..., -ENVELOPES:]], 2)


def mean_losses(classifier: Classifier, scenes: Arrays) -> dict[str, float]:
    """Return each output's loss on those scenes."""
    with torch.no_grad():
        found = losses(classifier, {name: torch.from_numpy(rows) for name, rows in scenes.items()})
    return {name: round(float(loss), 3) for name, loss in found.items()}


def losses(classifier: Classifier, batch: Batch) -> dict[str, torch.Tensor]:
    """Return each output's weighted loss. Labels that are unknown teach nothing."""
    sounds, scene = classifier(batch["input"].float())
    source = batch["source"].long()
    # The gain is learned only where it varies: whether it does is a question of the scene.
    varies = (source >= 0) & (batch["gain_db"] < 0).any(dim=1, keepdim=True)
    gain_error = (sounds[..., -1] - batch["gain_db"] / UNIT_DB) * varies
    result = {
        "source": functional.cross_entropy(
            sounds[..., :-1].transpose(1, 2), source, ignore_index=-1
        ),
        # Only changes of gain matter, and its highest value is often never heard.
        "gain": (gain_error - 0.8 * gain_error.mean(dim=1, keepdim=True)).abs().mean() * 3,
    }
    for name, said, truth in zip(SCENE, scene.unbind(2), batch["scene"].unbind(2), strict=True):
        known, truth = truth.isfinite(), truth.float().nan_to_num()
        if name.endswith("_db"):
            each = functional.smooth_l1_loss(said, truth / UNIT_DB, reduction="none", beta=0.3)
        else:
            each = functional.binary_cross_entropy_with_logits(said, truth, reduction="none")
        result[name] = (each * known).mean() * SCENE_WEIGHTS.get(name, 0.7)
    return result
