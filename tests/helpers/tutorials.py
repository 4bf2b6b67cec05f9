"""Follow a tutorial as a reader would. `python tests/helpers/tutorials.py [NAME]` renews them.

A block that begins with `# NAME` or `% NAME` is saved under that name, and `sh` blocks are run.
A `text` block is what the commands before it print. A picture is a file that they write.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "docs" / "tutorials"
CLONE = shlex.quote(str(FOLDER.parents[1]))
PAGES = sorted(FOLDER.glob("*.md"))
_PARTS = re.compile(r"```(\w+)\n(.*?)```|!\[.*?\]\((.*?)\)", re.S)


def follow(text, folder):
    """Return the page with the output that its commands now give, and its pictures."""
    env, pictures, printed = os.environ | {"PYTHONPATH": str(FOLDER.parents[1])}, {}, [""]

    def step(part):
        language, body, picture = part.groups()
        if picture:
            pictures[picture] = next(folder.rglob(Path(picture).name)).read_bytes()
        elif language == "text":
            return f"```text\n{printed[0].replace(f'{folder}{os.sep}', '')}```"
        elif language == "sh":
            for program, *arguments in map(shlex.split, body.replace("~/pmt", CLONE).splitlines()):
                start = {"python": [sys.executable], "pmt": [sys.executable, "-m", "pmt"]}
                command = [*start.get(program, [program]), *arguments]
                done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
                assert done.returncode == 0, done.stderr
                printed[0] = done.stdout
        else:
            path = folder / body.partition("\n")[0][2:]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(body)
        return part[0]

    return _PARTS.sub(step, text), pictures


if __name__ == "__main__":
    for page in (page for page in PAGES if page.stem in sys.argv[1:] or not sys.argv[1:]):
        with tempfile.TemporaryDirectory() as scratch:
            text, pictures = follow(page.read_text(), Path(scratch).resolve())
        page.write_text(text)
        for name, content in pictures.items():
            (FOLDER / name).write_bytes(content)
