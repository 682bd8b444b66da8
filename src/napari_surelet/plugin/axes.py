"""What a layer says about the meaning of its axes."""

from napari.layers import Image

from napari_surelet.metadata.axes import example_axes, letter_of


def stated_letters(layer: Image) -> list[str]:
    """A letter for each of the layer's dimensions, or "" where the layer leaves it open."""
    # napari keeps the samples of an RGB layer apart from its dimensions.
    letters = [letter_of(label).replace("S", "") for label in layer.axis_labels]
    # napari shows the last two axes as the image plane, unless labels say otherwise.
    for position, letter in ((-2, "Y"), (-1, "X")):
        if not letters[position] and letter not in letters:
            letters[position] = letter
    # Whether an axis of length one is time or channel changes nothing.
    spare = [letter for letter in "CT" if letter not in letters]
    for position, length in enumerate(layer.data.shape[: layer.ndim]):
        if not letters[position] and length == 1 and spare:
            letters[position] = spare.pop()
    return [letter if letters.count(letter) == 1 else "" for letter in letters]


def guess_axes(layer: Image) -> str | None:
    """The layer's axes as `deconvolve` takes them, or None where the layer leaves them open."""
    letters = stated_letters(layer)
    return "".join(letters) + ("S" if layer.rgb else "") if all(letters) else None


def axes_question(layer: Image) -> str:
    """What to ask about a layer whose axes cannot be guessed."""
    shape = " × ".join(map(str, layer.data.shape[: layer.ndim]))
    return (
        f'"{layer.name}" is {shape}, and does not say which axis is depth (Z), time (T) or '
        f"channel (C). Give its axes, for example {example_axes(layer.ndim)}."
    )
