"""A Markdown extension that turns the manual's LaTeX into MathML, so that the site needs no network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Browsers put no space around a function's name, and too much around the bars of |x|.
SPACING = {
    "<mi>ln</mi>": '<mo lspace="0.15em" rspace="0.15em">ln</mo>',
    "<mi>exp</mi>": '<mo lspace="0.15em" rspace="0.15em">exp</mo>',
    '<mo stretchy="false">&#x0007C;': '<mo stretchy="false" lspace="0" rspace="0">&#x0007C;',
}


def _rendered(found: re.Match[str]) -> str:
    maths = convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")
    for plain, spaced in SPACING.items():
        maths = maths.replace(plain, spaced)
    return maths if found[1] == "span" else f'<div style="overflow-x: auto; padding: 0.4em 0">{maths}</div>'


class ToMathMl(Postprocessor):
    def run(self, text: str) -> str:
        return MATHS.sub(_rendered, text)


class MathMl(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(ToMathMl(md), "mathml", 0)


def makeExtension(**options: Any) -> Extension:
    return MathMl(**options)
