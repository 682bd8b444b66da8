"""From each version of a recipe to the next. A released migration never changes."""

from napari_surelet.metadata.versioned import Fields


def to_version_2(fields: Fields) -> Fields:
    """Each method has its own parameters, and each note a code.

    Version 1 knew no `estimated`, `valid` or `markers`. Its results were as sharp as data allow.
    """
    channels = []
    for old in fields["channels"]:
        new: Fields = dict(old, notes=[{"text": text} for text in old["notes"]], estimated=[])
        new |= {"resolution": [0.0] * len(fields["space"]), "valid": None, "markers": []}
        own = {name: new.pop(name) for name in ("levels", "weights", "refinement")}
        own |= new.pop("constants")
        channels.append(new | {"parameters": own if own["weights"] != [] else None})
    return fields | {"channels": channels}


def to_version_3(fields: Fields) -> Fields:
    """Version 2 removed all the noise, knew its error only as one number, and had other names.

    Five of its iterations on a stack did the work of two.
    """
    names = {
        "caution": "regularization_scale",
        "black": "black_level",
        "paper": "multi_wiener",
        "paper_share": "multi_wiener_weight",
        "patch_shares": "patch_weights",
    }
    channels = []
    for old in fields["channels"]:
        new = {"denoise": 1.0, "residual_share": 1.0, "errors": None, "blur_left": []} | old
        new = {"blank_planes": False, "sharpest": None, "line_shift": 0.0} | new
        if parameters := old["parameters"]:
            new["parameters"] = {names.get(name, name): it for name, it in parameters.items()}
            if iterations := parameters.get("iterations"):
                new["parameters"]["iterations"] = -(-iterations * 2 // 5)
        channels.append(new)
    return fields | {"channels": channels}
