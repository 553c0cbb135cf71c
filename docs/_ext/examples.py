"""Running a page's examples as the site is built, and putting their output and pictures under them.

The pages stay plain Markdown. The blocks of one page run in order, in a folder that starts with copies of
the STEP files beside the page:

- A `python` block is executed. All blocks of a page share their variables.
- A `toml` block whose first line is `# NAME.toml` is written to that file.
- In an `sh` block, lines that start with `fem-eig` or `python demos/` are run, and others are only shown.
  A demo's variables are then there for the next `python` block.

An exception, a warning or an exit status other than 0 fails the build.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

from fem_eig.cli import main

ROOT = Path(__file__).parents[2]
PAGES = ("tutorial", "how-to/", "gallery/")
"""The other pages are for reference. Their code shows no output, and is run by the tests."""
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def write_problem_file(text):
    """Write a TOML block to the file that it names, and return that name; None if it names none."""
    if named := re.match(r"# (\S+\.toml)\n", text):
        Path(named[1]).write_text(text)
    return named and named[1]


def run_block(language, text, variables):
    if language == "python":
        exec(text, variables)
    elif language == "toml":
        write_problem_file(text)
    else:
        for line in text.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if line.startswith("fem-eig ") and (status := main(words[1:])):
                raise RuntimeError(f"`{line}` ended with status {status}.")
            if line.startswith("python demos/"):
                with patch.object(sys, "argv", words[1:]):
                    variables |= runpy.run_path(str(ROOT / words[1]), run_name="__main__")


def add_results(app, name, source):
    if not name.startswith(PAGES):
        return
    page, variables, seen = Path(app.env.doc2path(name)), {}, set()
    kept = Path(app.doctreedir, "pictures", name)
    kept.mkdir(parents=True, exist_ok=True)

    def run_and_show(block):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            run_block(block[1], block[2], variables)
        shown = block[0]
        if printed := output.getvalue().strip("\n"):
            shown += f"\n```{{code-block}} text\n:class: output\n\n{printed}\n```\n"
        for picture in sorted(set(Path().glob("*.png")) - seen):
            seen.add(picture)
            shown += f"\n![{picture.name}]({os.path.relpath(shutil.copy(picture, kept), page.parent)})\n"
        return shown

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for file in page.parent.glob("*.step"):
            shutil.copy(file, folder)
        source[0] = BLOCK.sub(run_and_show, source[0])


def setup(app):
    app.connect("source-read", add_results)
