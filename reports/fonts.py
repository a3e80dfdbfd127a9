"""Detection of the host fonts that a PDF needs. Typst itself selects a fallback font for each character."""

import hashlib
import os
import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import typst

FONT_DIRECTORIES_VARIABLE = "KILNLEDGER_FONTS"
"""Names the font directories to use instead of the host's, separated as in PATH."""
MAX_LISTED_CHARACTERS = 4
_TEMPLATE_DIRECTORY = Path(__file__).with_name("templates")
_INVISIBLE_CATEGORIES = ("Cc", "Cf", "Zl", "Zp")
_EMBEDDED_FONT_NAME = re.compile(rb"/FontName ?/[A-Z]{6}\+([^\s/>]+)")
_BUILT_IN_FONT_PREFIXES = ("Libertinus", "NewCM", "DejaVuSansMono")


@dataclass(frozen=True)
class FontSource:
    """The fonts that Typst may fall back on, in addition to its built-in ones."""

    use_system_fonts: bool = False
    directories: tuple[str, ...] = ()


BUILT_IN_FONTS = FontSource()


@dataclass(frozen=True)
class FontUsage:
    """The host fonts that a PDF embeds, and the characters for which no font has a glyph."""

    host_fonts: list[dict[str, str | None]]
    missing_characters: str

    def to_json(self) -> dict[str, Any]:
        """Return the value of result.json's key `fonts`."""
        return {"used": self.host_fonts, "missing": list(self.missing_characters)}


def select_font_source(text: str) -> FontSource:
    """Return the built-in fonts if they cover `text`, so that its PDF is identical on every host."""
    if _has_glyphs(_list_visible_characters(text), BUILT_IN_FONTS):
        return BUILT_IN_FONTS
    directories = tuple(filter(None, os.environ.get(FONT_DIRECTORIES_VARIABLE, "").split(os.pathsep)))
    return FontSource(use_system_fonts=not directories, directories=directories)


def find_missing_characters(text: str, source: FontSource) -> str:
    """Return the characters of `text` for which no font of `source` has a glyph."""
    characters = _list_visible_characters(text)
    if _has_glyphs(characters, source):
        return ""
    return "".join(character for character in characters if not _has_glyphs(character, source))


def describe_missing_characters(characters: str) -> str:
    """Return the message that names the scripts of `characters`, and the remedy."""
    scripts = sorted({unicodedata.name(character, "unnamed").split()[0] for character in characters})
    code_points = [f"U+{ord(character):04X}" for character in characters[:MAX_LISTED_CHARACTERS]]
    if len(characters) > MAX_LISTED_CHARACTERS:
        code_points.append("…")
    return (
        "The PDF shows boxes for characters that no font on this machine has "
        f"({', '.join(scripts[:MAX_LISTED_CHARACTERS])}: {', '.join(code_points)}). "
        "The HTML report and the workbook hold the whole text. Install a font for that script, such as Noto, "
        f"or name its directory in {FONT_DIRECTORIES_VARIABLE}; then delete the PDF and run again."
    )


def list_host_fonts(pdf: bytes, source: FontSource) -> list[dict[str, str | None]]:
    """Return the family and the file's SHA-256 of each font in `pdf` that is not built in."""
    if source == BUILT_IN_FONTS:
        return []
    names = {name.decode("latin-1") for name in _EMBEDDED_FONT_NAME.findall(pdf)}
    return [_describe_font(name, source) for name in sorted(names) if not name.startswith(_BUILT_IN_FONT_PREFIXES)]


@cache
def create_compiler(template_name: str, source: FontSource) -> Any:
    """Return a Typst compiler for one template, which sees only the fonts of `source`."""
    return typst.Compiler(
        str(_TEMPLATE_DIRECTORY / template_name), root=str(_TEMPLATE_DIRECTORY), font_paths=_load_fonts(source)
    )


@cache
def _load_fonts(source: FontSource) -> Any:
    return typst.Fonts(include_system_fonts=source.use_system_fonts, font_paths=list(source.directories))


def _list_visible_characters(text: str) -> str:
    non_ascii = (character for character in set(text) if not character.isascii())
    return "".join(sorted(c for c in non_ascii if unicodedata.category(c) not in _INVISIBLE_CATEGORIES))


@cache
def _has_glyphs(characters: str, source: FontSource) -> bool:
    """Return whether `source` covers `characters`. Typst refuses to write a PDF/A that lacks a glyph."""
    compiler = create_compiler("glyphs.typ", source)
    try:
        compiler.compile(sys_inputs={"text": characters}, pdf_standards=["a-2b"], timestamp=0)
    except typst.TypstError:
        return False
    return True


@cache
def _describe_font(postscript_name: str, source: FontSource) -> dict[str, str | None]:
    faces = _load_fonts(source).fonts()
    matches = [face for face in faces if face.path and postscript_name.startswith(face.family.replace(" ", ""))]
    if not matches:
        return {"family": postscript_name, "sha256": None}
    face = min(matches, key=lambda face: (-len(face.family), face.style != "normal", abs(face.weight - 400), face.path))
    return {"family": face.family, "sha256": hashlib.sha256(Path(face.path).read_bytes()).hexdigest()}
