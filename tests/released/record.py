"""Write down what a release promises. Run it from the repository's root, once the tests pass:

    python -m tests.released.record [FOLDER] [--corrected CASE ...]

It keeps the surface and a set of saved results in a new folder that is named after the version, and
adds the figures of new cases to `figures.json`. Earlier promises stay as they are.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

HERE = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition(".")[0])
    parser.add_argument("folder", nargs="?", default=".", help="a checkout of the release")
    parser.add_argument(
        "--corrected", nargs="+", default=[], help="cases whose kept figures were wrong"
    )
    given = parser.parse_args()
    folder = Path(given.folder).resolve()
    sys.path.insert(0, str(folder))  # before anything imports the library

    import jax

    import pcrlb_jax as pcrlb
    from tests.released import figures, files, scenes, surface

    if not Path(pcrlb.__file__).is_relative_to(folder):
        parser.error(f"{folder} holds no pcrlb_jax.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)

    path = HERE / "figures.json"
    kept = json.loads(path.read_text("utf-8")) if path.exists() else {}
    for name in [*(name for name in scenes.CASES if name not in kept), *given.corrected]:
        print("Measuring", name, flush=True)
        kept[name] = figures.measure(scenes.CASES[name])
        write(path, kept, depth=3)

    release = HERE / pcrlb.__version__
    if (release / "contents.json").exists():  # the last to be written
        print(f"{release} is written already, and stays as it is.")
        return
    release.mkdir(exist_ok=True)
    write(release / "surface.json", surface.describe(), depth=3)
    contents = {}
    for name, (compute, derive) in files.RESULTS.items():
        result, further = compute(), {}
        for suffix in (".json", ".npz"):
            result.save(release / f"{name}{suffix}")
        if derive:
            further["derived"] = derive(result).rmse.tolist()
        contents[name] = files.contents(result) | further
    write(release / "contents.json", contents, depth=2)


def write(path, document, depth):
    path.write_text(_text(document, depth) + "\n", "utf-8")


def _text(value, depth, indent=""):
    """JSON with a line for each entry down to this depth, so that a diff can be read."""
    if not (depth and value and isinstance(value, dict)):
        return json.dumps(value, ensure_ascii=False)
    inner = indent + "  "
    rows = (f"{inner}{json.dumps(k)}: {_text(v, depth - 1, inner)}" for k, v in value.items())
    return "{\n" + ",\n".join(rows) + f"\n{indent}}}"


if __name__ == "__main__":
    main()
