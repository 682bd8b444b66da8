"""Make the examples and train networks, each on one core. A run that was stopped goes on."""

import argparse
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import haze.examples
import haze.model
import inspection.blurred
import inspection.models
import inspection.outliers
import inspection.planes
import inspection.stacks
import layers
import planes.examples
import planes.loss
import planes.model
import stacks.examples
import stacks.loss
import stacks.model
from filters import Batch
from napari_surelet.networks.catalog import ARCHITECTURES


@dataclass(frozen=True)
class Task:
    """What a network learns from, what is made of its outputs, and how that is judged."""

    name: str
    shards: int
    """The files of examples. The first is held out from training."""
    shard: Callable[[int], list[dict[str, np.ndarray]]]
    batch: Callable[[Generator, Sequence[np.ndarray]], dict[str, np.ndarray]]
    model: Callable[..., Tensor]
    """Takes each network's architecture and weights in turn, and then the batch."""
    losses: Callable[[Tensor, Batch], dict[str, Tensor]]
    loss_weights: Mapping[str, float]
    transposed_context: Sequence[int] = ()
    """See `layers.Parameters`."""


PLANES = Task(
    "planes",
    planes.examples.SHARDS,
    planes.examples.shard,
    planes.examples.batch,
    planes.model.restored,
    torch.compile(planes.loss.losses),
    planes.loss.WEIGHTS,
    planes.model.TRANSPOSED_CONTEXT,
)
STACKS = Task(
    "stacks",
    stacks.examples.SHARDS,
    stacks.examples.shard,
    stacks.examples.batch,
    stacks.model.restored,
    stacks.loss.losses,
    stacks.loss.WEIGHTS,
)
HAZE = Task(
    "haze",
    haze.examples.SHARDS,
    haze.examples.shard,
    haze.examples.batch,
    haze.model.haze_of,
    haze.model.losses,
    haze.model.WEIGHTS,
)
BLURRED = "blurred", inspection.blurred.SHARDS, inspection.blurred.shard
OUTLIERS = Task(
    *BLURRED,
    inspection.outliers.batch,
    inspection.models.of_pixels,
    inspection.models.outlier_losses,
    inspection.models.OUTLIER_WEIGHTS,
)
PLANE_INSPECTION = Task(
    *BLURRED,
    inspection.planes.batch,
    inspection.models.of_patches,
    inspection.models.plane_losses,
    inspection.models.PLANE_WEIGHTS,
)
STACK_INSPECTION = Task(
    "volumes",
    inspection.stacks.SHARDS,
    inspection.stacks.shard,
    inspection.stacks.batch,
    inspection.models.of_patches,
    inspection.models.stack_losses,
    inspection.models.STACK_WEIGHTS,
)
# Each plan's task, its steps, and the networks that it trains together.
PLANS = {
    "small-1": (PLANES, 48_000, "small-1"),
    "large-1": (PLANES, 20_000, "large-1"),
    "stack-2": (STACKS, 20_000, "stack-2"),
    "haze-1": (HAZE, 40_000, "haze-1"),
    "outliers-1": (OUTLIERS, 24_000, "outliers-1"),
    "plane-inspection-1": (PLANE_INSPECTION, 39_000, "plane-trunk-1", "plane-head-1"),
    "stack-inspection-1": (STACK_INSPECTION, 28_000, "stack-trunk-1", "stack-head-1"),
}
# The steps between checkpoints, and the batches of held-out examples in a report.
CHECKPOINT, HELD_OUT = 500, 48
# The learning rates rise over so many steps, and fall to 0 over this share of the run.
WARM_UP, DECAY = 200, 0.7
MUON_RATE, ADAM_RATE = 4e-3, 2e-3
TRAINED = Path(__file__).parents[1] / "src" / "napari_surelet" / "networks" / "trained"


class Training:
    """Muon moves the hidden kernels, and Adam the rest."""

    def __init__(self, name: str) -> None:
        torch.manual_seed(0)
        (self.task, self.steps, *names), self.done = PLANS[name], 0
        self.network = torch.nn.ModuleDict(
            {it: layers.Parameters(ARCHITECTURES[it], self.task.transposed_context) for it in names}
        )
        hidden = [kernel for part in self.network.values() for kernel in part.hidden_kernels()]
        rest = [array for array in self.network.parameters() if array not in set(hidden)]
        self.muon = torch.optim.Muon(hidden, weight_decay=0.01)
        self.adam = torch.optim.Adam(rest, betas=(0.9, 0.99), fused=True)
        self.parts = {"network": self.network, "muon": self.muon, "adam": self.adam}

    def losses(self, seed: int, shards: Sequence[np.ndarray]) -> Tensor:
        """The total and then each term, on one random batch."""
        fields = self.task.batch(np.random.default_rng(seed), shards)
        batch = {name: torch.from_numpy(array.copy()) for name, array in fields.items()}
        parts = [it for part in self.network.values() for it in (part.architecture, part())]
        terms = self.task.losses(self.task.model(*parts, batch), batch)
        means = torch.stack([terms[name].mean() for name in self.task.loss_weights])
        return torch.cat([(means @ torch.tensor([*self.task.loss_weights.values()]))[None], means])

    def step(self, shards: Sequence[np.ndarray]) -> None:
        share = min((self.done + 1) / WARM_UP, 1, (1 - self.done / self.steps) / DECAY)
        self.network.zero_grad()
        self.losses(self.done, shards)[0].backward()
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1).isfinite():
            for optimiser, rate in ((self.muon, MUON_RATE), (self.adam, ADAM_RATE)):
                optimiser.param_groups[0]["lr"] = share * rate
                optimiser.step()
        self.done += 1

    def report(self, held_out: np.ndarray) -> str:
        losses = [self.losses(seed, [held_out]).detach() for seed in range(HELD_OUT)]
        total, *terms = torch.stack(losses).mean(0)
        pairs = zip(self.task.loss_weights, terms, strict=True)
        parts = ", ".join(f"{name} {term:.4f}" for name, term in pairs)
        return f"step {self.done}: held-out loss {total:.4f} ({parts})"

    def save(self, path: Path) -> None:
        states = {name: part.state_dict() for name, part in self.parts.items()}
        torch.save(states | {"done": self.done}, draft := path.with_suffix(".draft"))
        draft.replace(path)

    def load(self, path: Path) -> None:
        states = torch.load(path)
        self.done = states["done"]
        for name, part in self.parts.items():
            part.load_state_dict(states[name])

    def export(self, folder: Path) -> None:
        """Write the arrays that the product reads, if it computes the same with them."""
        for name, part in self.network.items():
            arrays = {key: _rounded(array) for key, array in part().items()}
            layers.check_against_product(part.architecture, arrays)
            np.savez_compressed(folder / f"{name}.npz", **arrays)


def _rounded(array: Tensor) -> np.ndarray:
    """To the digits of bfloat16, in which the layers were trained. That makes the file smaller."""
    return array.detach().bfloat16().half().numpy()


def shard_file(folder: Path, name: str, number: int) -> Path:
    """One file of a network's examples, which is made unless it is there already."""
    task = PLANS[name][0]
    if not (path := folder / f"{task.name}-{number:03}.npy").exists():
        examples = task.shard(number)
        fields = [(key, array.dtype, array.shape) for key, array in examples[0].items()]
        records = np.array([tuple(example.values()) for example in examples], fields)
        np.save(draft := path.with_suffix(".draft.npy"), records)
        draft.rename(path)
    return path


def train(folder: Path, name: str) -> list[Path]:
    """Follow a plan from its last checkpoint on, and return the files of its weights."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    training, checkpoint = Training(name), folder / f"{name}.pt"
    files = (shard_file(folder, name, number) for number in range(training.task.shards))
    held_out, *shards = (np.load(file, mmap_mode="r") for file in files)
    if checkpoint.exists():
        training.load(checkpoint)
    while training.done < training.steps:
        for _ in range(min(CHECKPOINT, training.steps - training.done)):
            training.step(shards)
        training.export(folder)
        training.save(checkpoint)
        if training.done % (4 * CHECKPOINT) == 0:
            print(name, training.report(held_out), flush=True)
    return [folder / f"{it}.npz" for it in training.network]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the examples, checkpoints and weights")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PLANS)}; by default all")
    arguments = parser.parse_args()
    folder, names = arguments.folder, arguments.names or [*PLANS]
    if unknown := set(names) - set(PLANS):
        parser.error(f"there is no plan for {', '.join(unknown)}")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in names:
            list(pool.map(partial(shard_file, folder, name), range(PLANS[name][0].shards)))
        for weights in chain.from_iterable(pool.map(partial(train, folder), names)):
            shutil.copy(weights, TRAINED)


if __name__ == "__main__":
    main()
