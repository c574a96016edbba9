#!/usr/bin/env python3
"""Draws docs/chain.svg from the real program in tmux. Needs a release build, tmux, sqlite3 and faketime."""

import html
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WIDTH, HEIGHT = 9, 19
PAPER, INK = "#14171c", "#d5d9e0"
COLOURS = [PAPER, "#f2777a", "#7fd08a", "#f0c674", "#81a2be", "#c397d8", "#6cd0dc", INK]
Style = dict[str, str | bool]


def restyle(style: Style, codes: list[int]) -> None:
    while codes:
        code = codes.pop(0)
        if code == 0:
            style.clear()
        elif code == 38:
            style["colour"] = COLOURS[codes[1] % 8]
            del codes[:2]
        elif 30 <= code <= 39:
            style["colour"] = COLOURS[min(code - 30, 7)]
        elif code in (1, 2, 7):
            style[{1: "bold", 2: "dim", 7: "reversed"}[code]] = True


def svg(screen: str, columns: int) -> str:
    """Each letter is placed by itself, so that columns line up in any font."""
    shapes: list[str] = []
    style: Style = {}
    lines = screen.splitlines()
    for row, line in enumerate(lines):
        column, y = 1, (row + 1.3) * HEIGHT
        for codes, text in re.findall(r"\x1b\[([\d;]*)m|([^\x1b]+)", line):
            if not text:
                restyle(style, [int(code or 0) for code in codes.split(";")])
                continue
            colour = style.get("colour", INK)
            if style.get("reversed"):
                box = f'x="{column * WIDTH}" y="{y - 14:g}" width="{len(text) * WIDTH}" height="{HEIGHT}"'
                shapes.append(f'<rect {box} fill="{colour}"/>')
                colour = PAPER
            look = f'fill="{colour}"' + ' font-weight="bold"' * ("bold" in style) + ' opacity=".55"' * ("dim" in style)
            letters = (
                f'<tspan x="{(column + index) * WIDTH}">{html.escape(letter)}</tspan>'
                for index, letter in enumerate(text)
                if letter != " "
            )
            if text.strip():
                shapes.append(f'<text y="{y:g}" {look}>{"".join(letters)}</text>')
            column += len(text)
    size = f'width="{(columns + 2) * WIDTH}" height="{(len(lines) + 1) * HEIGHT}"'
    font = 'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="15"'
    paper = f'<rect {size} rx="8" fill="{PAPER}"/>'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>', paper, *shapes, "</svg>\n"])


def main() -> None:
    os.environ.pop("NO_COLOR", None)
    os.environ |= {"TZ": "UTC", "NO_FAKE_STAT": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1", "LC_ALL": "C.UTF-8"}
    os.environ["PATH"] = f"{ROOT}/target/release:{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder:

        def tmux(*words: str) -> str:
            return subprocess.check_output(["tmux", "-f/dev/null", "-Stmux", *words], cwd=folder, text=True)

        def screen_with(words: str) -> str:
            for _ in range(100):
                time.sleep(0.2)
                if words in (screen := tmux("capture-pane", "-pe")):
                    return screen
            raise SystemExit(screen)

        subprocess.run(ROOT / "tests/screens/history.sh", cwd=folder, check=True)
        tmux("new-session", "-d", "-x100", "-y27", "faketime -f '2026-03-11 09:00:00' lastset")
        try:
            screen_with("Sources")
            tmux("send-keys", "2")
            screen_with("COMPLETE")
            tmux("send-keys", "Up", "Up", "x")
            (ROOT / "docs/chain.svg").write_text(svg(screen_with("PARTIAL"), 100))
        finally:
            tmux("kill-server")


if __name__ == "__main__":
    main()
