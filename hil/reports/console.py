"""Lines and tables on standard output, in which text is only ever text."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from wbsn.hil.reports import formatting

STYLES = {"pass": "green", "marginal": "yellow", "fail": "red", "error": "magenta"}
GAP = 2
_ASCII = {"≤": "<=", "≥": ">=", "±": "+-", "µ": "u", "–": "-", "Ω": "ohm", "√": "rt", "×": "x"}
_ASCII |= {"→": "->"}


class Screen:
    def __init__(self, console: Console | None = None) -> None:
        self._console = console or Console()
        self.width = self._console.width

    def text(self, content: str, style: str = "") -> Text:
        """Text that is never read as markup, and that the output's encoding can carry."""
        content, encoding = formatting.printable(content), self._console.encoding
        if not encoding.startswith("utf"):
            content = content.translate(str.maketrans(_ASCII))
            content = content.encode(encoding, "backslashreplace").decode(encoding)
        return Text(content, style)

    def line(self, *parts: Text) -> None:
        self._console.print(Text("  ").join(part for part in parts if part))

    def notes(self, label: str, notes: Iterable[str], style: str = "bold") -> None:
        """Each note after the label, wrapped under itself."""
        for note in notes:
            head = self.text(label.ljust(8) + " ", style)
            for index, line in enumerate(
                self.text(note).wrap(self._console, self.width - len(head))
            ):
                line.rstrip()
                self._console.print((Text(" " * len(head)) if index else head) + line)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Text]]) -> None:
        table = Table(box=None, padding=(0, GAP, 0, 0), pad_edge=False, header_style="dim")
        for title in header:
            table.add_column(self.text(title), overflow="fold")
        for row in rows:
            table.add_row(*row)
        self.line()
        with self._console.capture() as capture:
            self._console.print(table)
        for line in Text.from_ansi(capture.get()).split():
            line.rstrip()  # padding would wrap in a narrower log viewer
            self._console.print(line)
