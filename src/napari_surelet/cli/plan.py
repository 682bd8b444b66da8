"""From files, folders and patterns to an output for each input, which replaces no input."""

import glob
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from napari_surelet.errors import Fault, chosen
from napari_surelet.io.formats import FORMATS, PLUG_INS, format_of, named_format, split_name
from napari_surelet.io.image import Image
from napari_surelet.io.ome_zarr import is_zarr
from napari_surelet.io.reading import is_output
from napari_surelet.io.writing.files import output_format

SUFFIXES = {kind.name: kind.result for kind in FORMATS if kind.name}
WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class FileJob:
    """An input, and where its restoration goes."""

    source: Path
    target: Path
    image: Image | None = None
    """The input itself, if it is in memory already."""


@dataclass(frozen=True)
class BatchPlan:
    """The jobs; the folder of their outputs, if one was named; and the entries passed over."""

    jobs: tuple[FileJob, ...]
    folder: Path | None
    ignored: tuple[Path, ...]
    earlier: tuple[Path, ...]
    """Outputs of other runs, which are inputs only if they are named."""


class OutputNames:
    """Keeps outputs off the inputs of the whole run, and off each other."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        existing = [path for path in inputs if path.exists()]
        self._inputs = set(map(_file_id, existing))
        self._holders = {parent for path in existing for parent in path.resolve().parents}
        self._claimed: set[str] = set()

    def claim(self, path: Path) -> None:
        """Take a name for an output of this run."""
        real = path.resolve()
        in_input = any(it.exists() and _file_id(it) in self._inputs for it in (real, *real.parents))
        if in_input or (real in self._holders and is_zarr(real)):
            raise Fault.EXISTS(f"{path} would overwrite an input; choose another -o")
        if _name_id(path) in self._claimed:
            raise Fault.CONFLICT(f"another output of this run is named {path}; rename an input")
        self._claimed.add(_name_id(path))


def _file_id(path: Path) -> object:
    """Equal for all links to a file. Some network drives number no file, and give 0."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else _name_id(path)


def plan(
    inputs: Sequence[str], output: Path, file_format: str | None, recursive: bool
) -> BatchPlan:
    """What to do. An input that does not exist is a job too, which fails in its turn."""
    suffix = file_format and SUFFIXES[chosen("--format", file_format, SUFFIXES)]
    ignored: list[Path] = []
    earlier: list[Path] = []
    sources: dict[Path, tuple[Path, Path]] = {}
    for text in inputs:
        for source, within in _expanded(text, output, recursive, ignored):
            if source != Path(text).expanduser() and is_output(source):
                earlier.append(source)
            else:
                sources.setdefault(source.resolve(), (source, within))
    if earlier and not sources:
        raise Fault.NOT_FOUND(
            f"{', '.join(inputs):.200} holds only outputs of surelet; pass the originals, or name "
            "a file to restore it a second time"
        )
    passed = tuple(ignored), tuple(earlier)
    if not sources:
        more = "; pass --recursive to look in its folders" if any(map(Path.is_dir, ignored)) else ""
        if needed := {PLUG_INS.get(path.suffix.lower(), "") for path in ignored} - {""}:
            more = f" that can be read as it is; pip install {' '.join(sorted(needed))}"
        raise Fault.NOT_FOUND(f"there is no image file in {', '.join(inputs):.200}{more}")

    if named_format(output) is None or _is_folder(output):
        if output.is_file():
            raise Fault.EXISTS(f"{output} is a file, and not named as an image; choose another -o")
        return BatchPlan(_jobs(list(sources.values()), output, suffix), output, *passed)
    kind = output_format(output)
    if len(sources) > 1:
        raise Fault.SEVERAL_IMAGES(
            f"there are {len(sources)} inputs but {output} is one file; pass a folder"
        )
    if suffix and kind.result != suffix:
        raise Fault.CONFLICT(
            f"--format {file_format} contradicts the name {output.name}; leave it out"
        )
    ((source, _),) = sources.values()
    return BatchPlan((FileJob(source, output),), None, *passed)


def files_of(inputs: Sequence[str], output: Path) -> list[Path]:
    """Those that some files, folders and patterns stand for, each once."""
    found = (path for text in inputs for path, _ in _expanded(text, output, False, []))
    return list({path.resolve(): path for path in found}.values())


def beside(target: Path, mark: str, suffix: str | None = None) -> Path:
    """A name like that of `target`, with `mark` before its suffix."""
    stem, own = split_name(target)
    return target.with_name(stem + mark + (suffix or own))


def _name_id(path: Path) -> str:
    """Equal for the names that Windows or macOS take for one file."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def _expanded(
    text: str, output: Path, recursive: bool, ignored: list[Path]
) -> Iterator[tuple[Path, Path]]:
    """Each input that a text stands for, and the folder for its output within the output's."""
    path = Path(text).expanduser()
    if not path.exists() and WILDCARD.search(text):
        matches = [Path(name) for name in glob.glob(_any_case(str(path)), recursive=True)]  # noqa: PTH207
        home = output.resolve()
        # The output folder is not searched, unless the pattern starts within it.
        start = Path(*takewhile(lambda part: not WILDCARD.search(part), path.parts))
        if not start.resolve().is_relative_to(home):
            matches = [match for match in matches if home not in match.resolve().parents]
        if not matches:
            yield path, Path()
        # A store is one image, however deep a pattern looks.
        for match in sorted(m for m in matches if not any(map(is_zarr, m.parents))):
            if format_of(match):
                yield match, Path()
            elif _is_folder(match) and "**" not in text and match.resolve() != home:
                yield from _listed(match, Path(), output, recursive, ignored)
            elif not match.is_dir():
                ignored.append(match)
    elif _is_folder(path):
        yield from _listed(path, Path(), output, recursive, ignored)
    else:
        yield path, Path()


def _any_case(pattern: str) -> str:
    """The pattern with its suffixes matching in any letter case."""
    return re.sub(
        r"(\.[A-Za-z0-9]+)+$",
        lambda end: re.sub("[A-Za-z]", lambda c: f"[{c[0].lower()}{c[0].upper()}]", end[0]),
        pattern,
    )


def _listed(
    folder: Path, within: Path, output: Path, recursive: bool, ignored: list[Path]
) -> Iterator[tuple[Path, Path]]:
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith(".") or (entry.is_dir() and entry.resolve() == output.resolve()):
            continue
        if format_of(entry):
            yield entry, within
        elif recursive and entry.is_dir() and not entry.is_symlink():
            yield from _listed(entry, within / entry.name, output, recursive, ignored)
        else:
            ignored.append(entry)


def _jobs(found: list[tuple[Path, Path]], folder: Path, suffix: str | None) -> tuple[FileJob, ...]:
    """Outputs that would share a name keep their inputs' folders, and then their suffixes."""

    def target(source: Path, within: Path, marked: bool) -> Path:
        (stem, own), kind = split_name(source), format_of(source)
        mark = own.replace(".", "_") if marked else ""
        return folder / within / (stem + mark + (suffix or (kind.result if kind else ".ome.tif")))

    def clashes() -> list[int]:
        names = [_name_id(each) for each in targets]
        counts = Counter(names)
        return [number for number, name in enumerate(names) if counts[name] > 1]

    sources, places = map(list, zip(*found, strict=True))
    targets = [target(source, within, False) for source, within in found]
    parents = {number: sources[number].parent.resolve() for number in clashes()}
    if len(set(parents.values())) > 1 and len({s.resolve().anchor for s in sources}) == 1:
        top = os.path.commonpath([source.parent.resolve() for source in sources])
        for number, parent in parents.items():
            places[number] = parent.relative_to(top)
            targets[number] = target(sources[number], places[number], False)
    for number in clashes():
        targets[number] = target(sources[number], places[number], True)
    return tuple(map(FileJob, sources, targets))
