"""Train one network. A run that was stopped goes on from its last checkpoint."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import batches
import examples
import loss
from network import Network


@dataclass(frozen=True)
class Plan:
    stages: int
    fine: int
    coarse: int
    steps: int


PLANS = {"small-1": Plan(3, 16, 32, 48_000), "large-1": Plan(5, 32, 48, 20_000)}
BATCH, CHECKPOINT = 16, 500
# The learning rates rise over so many steps, and fall to 0 over this share of the run.
WARM_UP, DECAY = 200, 0.7
MUON_RATE, ADAM_RATE = 4e-3, 2e-3


class Training:
    """Muon moves the hidden kernels, and Adam the rest."""

    def __init__(self, plan: Plan) -> None:
        torch.manual_seed(0)
        self.plan, self.done = plan, 0
        self.network = Network(plan.stages, plan.fine, plan.coarse)
        for stage in self.network.stages:
            stage.compile()
        self.losses, self.weights = (
            torch.compile(loss.losses),
            torch.tensor([*loss.WEIGHTS.values()]),
        )
        rest = dict(self.network.named_parameters())
        hidden = [rest.pop(name) for name in [*rest] if "kernel" in name and "leave" not in name]
        self.muon = torch.optim.Muon(hidden, weight_decay=0.01)
        self.adam = torch.optim.Adam(rest.values(), betas=(0.9, 0.99), fused=True)
        self.parts = {"network": self.network, "muon": self.muon, "adam": self.adam}

    def step(self, shards: list[np.ndarray]) -> None:
        batch = batches.drawn(np.random.default_rng(self.done), shards, BATCH)
        share = min((self.done + 1) / WARM_UP, 1, (1 - self.done / self.plan.steps) / DECAY)
        self.network.zero_grad()
        (self.losses(self.network(batch), batch) @ self.weights).mean().backward()
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1).isfinite():
            for optimiser, rate in ((self.muon, MUON_RATE), (self.adam, ADAM_RATE)):
                optimiser.param_groups[0]["lr"] = share * rate
                optimiser.step()
        self.done += 1

    def report(self, held_out: np.ndarray) -> str:
        parts = map(batches.as_batch, held_out[len(held_out) % BATCH :].reshape(-1, BATCH))
        terms = torch.cat([self.losses(self.network(it), it).detach() for it in parts]).mean(0)
        each = ", ".join(
            f"{name} {term:.4f}" for name, term in zip(loss.WEIGHTS, terms, strict=True)
        )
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
    held_out, *shards = examples.stored(arguments.folder)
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
