"""A layer of a dask graph that writes only the tasks that a computation needs."""

from collections.abc import Callable, Collection, Iterator, Mapping, Set
from functools import cached_property
from typing import Any

from dask.highlevelgraph import Layer, MaterializedLayer


class OnDemandLayer(Layer):
    """Lets one tile of a terabyte be computed without first listing the tasks of all others."""

    def __init__(self, outputs: set[Any], tasks: Callable[[list[Any]], dict[Any, Any]]) -> None:
        super().__init__()
        self.outputs, self.tasks = outputs, tasks

    def is_materialized(self) -> bool:
        return "_all" in self.__dict__

    def get_output_keys(self) -> Set[Any]:
        return self.outputs

    def cull(
        self, keys: set[Any], all_hlg_keys: Collection[Any]
    ) -> tuple[Layer, Mapping[Any, Any]]:
        graph = self.tasks(sorted(self.outputs & keys))
        return MaterializedLayer(graph), {key: set(task[1:]) for key, task in graph.items()}

    def __getitem__(self, key: Any) -> Any:
        return self._all[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    @cached_property
    def _all(self) -> dict[Any, Any]:
        return self.tasks(sorted(self.outputs))
