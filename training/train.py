"""Train one network. A run that was stopped goes on from its last checkpoint."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import batches
import examples
import loss
import network
import stack_examples
import stack_network
from batches import Batch


@dataclass(frozen=True)
class Task:
    """What a network learns from, and how it is judged."""

    stored: Callable[[Path], list[np.ndarray]]
    drawn: Callable[[Generator, Sequence[np.ndarray]], Batch]
    losses: Callable[[Tensor, Batch], Tensor]
    weights: Mapping[str, float]


@dataclass(frozen=True)
class Plan:
    task: Task
    network: Callable[[], torch.nn.Module]
    steps: int


def compiled(stages: int, fine: int, coarse: int) -> network.Network:
    made = network.Network(stages, fine, coarse)
    for stage in made.stages:
        stage.compile()
    return made


PLANES = Task(
    examples.stored, partial(batches.drawn, size=16), torch.compile(loss.losses), loss.WEIGHTS
)
STACKS = Task(
    stack_examples.stored,
    partial(stack_network.drawn, size=4),
    stack_network.losses,
    stack_network.WEIGHTS,
)
PLANS = {
    "small-1": Plan(PLANES, partial(compiled, 3, 16, 32), 48_000),
    "large-1": Plan(PLANES, partial(compiled, 5, 32, 48), 20_000),
    "stack-1": Plan(STACKS, stack_network.Network, 11_000),
}
# The steps between checkpoints, and the batches of held-out examples in a report.
CHECKPOINT, HELD_OUT = 500, 48
# The learning rates rise over so many steps, and fall to 0 over this share of the run.
WARM_UP, DECAY = 200, 0.7
MUON_RATE, ADAM_RATE = 4e-3, 2e-3


class Training:
    """Muon moves the hidden kernels, and Adam the rest."""

    def __init__(self, plan: Plan) -> None:
        torch.manual_seed(0)
        self.plan, self.done = plan, 0
        self.task, self.network = plan.task, plan.network()
        self.weights = torch.tensor([*self.task.weights.values()])
        rest = dict(self.network.named_parameters())
        hidden = [rest.pop(name) for name in [*rest] if "kernel" in name and "leave" not in name]
        self.muon = torch.optim.Muon(hidden, weight_decay=0.01)
        self.adam = torch.optim.Adam(rest.values(), betas=(0.9, 0.99), fused=True)
        self.parts = {"network": self.network, "muon": self.muon, "adam": self.adam}

    def step(self, shards: list[np.ndarray]) -> None:
        batch = self.task.drawn(np.random.default_rng(self.done), shards)
        share = min((self.done + 1) / WARM_UP, 1, (1 - self.done / self.plan.steps) / DECAY)
        self.network.zero_grad()
        (self.task.losses(self.network(batch), batch) @ self.weights).mean().backward()
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1).isfinite():
            for optimiser, rate in ((self.muon, MUON_RATE), (self.adam, ADAM_RATE)):
                optimiser.param_groups[0]["lr"] = share * rate
                optimiser.step()
        self.done += 1

    def report(self, held_out: np.ndarray) -> str:
        parts = (self.task.drawn(np.random.default_rng(n), [held_out]) for n in range(HELD_OUT))
        terms = torch.cat([self.task.losses(self.network(it), it).detach() for it in parts]).mean(0)
        pairs = zip(self.task.weights, terms, strict=True)
        each = ", ".join(f"{name} {term:.4f}" for name, term in pairs)
        return f"step {self.done}: held-out loss {terms @ self.weights:.4f} ({each})"

    def save(self, path: Path) -> None:
        states = {name: part.state_dict() for name, part in self.parts.items()}
        torch.save(states | {"done": self.done}, draft := path.with_suffix(".draft"))
        draft.replace(path)

    def load(self, path: Path) -> None:
        states = torch.load(path)
        self.done = states["done"]
        for name, part in self.parts.items():
            part.load_state_dict(states[name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=PLANS)
    parser.add_argument("folder", type=Path, help="for the examples, checkpoints and weights")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    held_out, *shards = PLANS[arguments.name].task.stored(arguments.folder)
    training, checkpoint = (
        Training(PLANS[arguments.name]),
        arguments.folder / f"{arguments.name}.pt",
    )
    if checkpoint.exists():
        training.load(checkpoint)
    while training.done < training.plan.steps:
        for _ in range(CHECKPOINT):
            training.step(shards)
        np.savez_compressed(checkpoint.with_suffix(".npz"), **training.network.arrays())
        training.save(checkpoint)
        if training.done % (4 * CHECKPOINT) == 0:
            print(arguments.name, training.report(held_out), flush=True)


if __name__ == "__main__":
    main()
