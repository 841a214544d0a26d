"""Tables for LaTeX, in which any text stays text. They need `booktabs` and nothing else."""

import re
import unicodedata
from collections.abc import Sequence

from pylatexenc import latexencode

_CORRECTIONS = {
    # At the start of a row, these three would be read as options of the preceding `\\`.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # pylatexenc leaves these to print as another sign, or gives them the wrong accent.
    "|": r"\textbar",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "Ű": r"\H{U}",
    "ű": r"\H{u}",
}
_ENCODER = latexencode.UnicodeToLatexEncoder(
    conversion_rules=[
        latexencode.UnicodeToLatexConversionRule(
            latexencode.RULE_DICT, {ord(sign): source for sign, source in _CORRECTIONS.items()}
        ),
        "defaults",
    ],
    replacement_latex_protection="braces-after-macro",
)
# pylatexenc also has commands that need other packages or fonts, with which a paper would not
# compile. So it is given only the characters that LaTeX's default fonts have.
_IN_DEFAULT_FONTS = " -~¡-žΑ-Ωα-ωϵ⁰-ₜ–—…‘’“”†‡•€−≤≥≠≈∞√←↑→↓‖ℓ"
_EXCEPT = "¸ₔ«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų"
_OTHER_SCRIPT = re.compile(f"((?:[^{_IN_DEFAULT_FONTS}]|[{_EXCEPT}])+)")
_FOREIGN = r"\jaxsketchtext"
_FOREIGN_DEFINED = [
    "% A script that pdfLaTeX lacks shows as code points. If your fonts have it, put",
    rf"% \newcommand{{{_FOREIGN}}}[2]{{#2}} in the preamble.",
    rf"\providecommand{{{_FOREIGN}}}[2]{{#1}}%",
]


def booktabs(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    bold: Sequence[Sequence[bool]] | None = None,
    *,
    left: int = 1,
    rules: Sequence[int] = (),
    note: str = "",
) -> str:
    r"""A LaTeX `tabular` of plain text, to `\input` inside a `table` of your own.

    Nothing in a cell is read as LaTeX. Greek letters, accents and signs such as ± are spelt so
    that pdfLaTeX sets them with no package but `booktabs`.

    Args:
        header: the title of each column.
        rows: the text of each cell.
        bold: for each cell of `rows`, whether it is bold.
        left: how many of the first columns are flush left. The others are flush right.
        rules: the rows, counted from 0, above which to draw a line.
        note: written above the table, as a comment.

    Returns:
        The table's source.

    Examples:
        >>> print(js.report.booktabs(["policy", "β"], [["my_ucb", "5%"]], [[False, True]]))
        % Needs \usepackage{booktabs}.
        \begin{tabular}{lr}
        \toprule
        policy & \ensuremath{\beta} \\
        \midrule
        my\_ucb & \textbf{5\%} \\
        \bottomrule
        \end{tabular}
    """
    flags = [[False] * len(header)] * len(rows) if bold is None else bold
    if len(flags) != len(rows) or any(len(row) != len(header) for row in (*rows, *flags)):
        raise ValueError(f"Each row needs {len(header)} cells, and bold a flag for each cell.")
    body = []
    for place, (row, own) in enumerate(zip(rows, flags, strict=True)):
        body += [r"\midrule"] * (place == 0 or place in rules) + [_row(row, own)]
    lines = [
        rf"\begin{{tabular}}{{{('l' * left).ljust(len(header), 'r')[: len(header)]}}}",
        r"\toprule",
        _row(header, [False] * len(header)),
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    comments = [f"% {_printable(line)}" for line in note.splitlines()]
    foreign = _FOREIGN_DEFINED if any(f"{_FOREIGN}{{" in line for line in lines) else []
    return "\n".join([r"% Needs \usepackage{booktabs}.", *comments, *foreign, *lines, ""])


def floating(tabular: str, caption: str) -> str:
    """A whole `table`, with plain text as its caption."""
    head = [r"\begin{table}", r"\centering"]
    caption = rf"\caption{{{_escape(caption)}}}"
    foreign = _FOREIGN_DEFINED if f"{_FOREIGN}{{" in caption else []
    return "\n".join([*head, *foreign, caption, tabular + r"\end{table}", ""])


def _row(cells: Sequence[str], bold: Sequence[bool]) -> str:
    def cell(text: str, is_bold: bool) -> str:
        source = _escape(str(text))
        maths = r"\boldmath " if r"\ensuremath" in source else ""
        return rf"\textbf{{{maths}{source}}}" if is_bold else source

    return " & ".join(map(cell, cells, bold)) + r" \\"


def _escape(text: str) -> str:
    """Return LaTeX source that prints `text` as it is, on one line."""
    # The split puts the runs of other scripts at the odd places.
    runs = _OTHER_SCRIPT.split(unicodedata.normalize("NFC", _printable(text)))
    source = "".join(
        _code_points(run) if place % 2 else _ENCODER.unicode_to_latex(run)
        for place, run in enumerate(runs)
    )
    # LaTeX would join two of these into a dash or a quotation mark.
    return re.sub(r"(?<!\\)([-',])(?=\1)", r"\1\\kern0pt", source)


def _code_points(text: str) -> str:
    points = " ".join(f"U+{ord(character):04X}" for character in text)
    return f"{_FOREIGN}{{({points})}}{{{text}}}"


def _printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
