"""Facts that tools keep in comments: port names, port impedances and the kind of sweep."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from sdla_xr.core.diagnostics import WarningRecord, issue_warning
from sdla_xr.io.files import file_error, file_warning
from sdla_xr.io.text import clean_text
from sdla_xr.io.touchstone.numbers import Comment, NumberStream
from sdla_xr.io.touchstone.option_line import describe_other_sweep, is_valid_z0
from sdla_xr.io.touchstone.port_blocks import PortBlocks, find_port_blocks

QUOTE = "> "  # in front of a comment that was carried over, and may no longer be true
INFORMATION = "Information>"  # in front of a line of an information block, kept as a comment
SIGNATURE = "Written by sdla_xr"
WAVES = re.compile(r"S-parameter uses the (power|pseudo|traveling) definition")
MODE_ORDER = "Rows and columns are the modes "

# Dropping off-diagonal impedances of this share of z0 changes S by about half as much, -46 dB.
MAX_PORT_COUPLING = 0.01

_PORT_NAME_STYLES = (
    re.compile(r"(?i)port\s*\[\s*([0-9]{1,9})\s*\]\s*[=:]\s*(.*)"),
    re.compile(r"(?i)port\s*([0-9]{1,9})\s*(?:=|:(?!:))\s*(.+)"),
    re.compile(r'Touchstone port\s*([0-9]{1,9})\s*=\s*CST[^(]*\("(.+)"\).*'),
)
_PIN_AND_NET = re.compile(r"[^\s:>]+::[^\s:]+")
_SWEEP = re.compile(r"(?i)(?:S[0-9]+P File:.*?|SWEEP.?TYPE:\s*)\b(time|power|phase)[ .]sweep")


class TouchstoneComments:
    """A file's comments. Those that are read as data are taken out of the text that is kept."""

    def __init__(self, file: Path, comments: list[Comment], network: NumberStream) -> None:
        self.file, self.network = file, network
        texts = clean_text("\n".join([text.rstrip("\n") for _, text in comments])).split("\n")
        self.lines = dict(zip([line for line, _ in comments], map(str.strip, texts), strict=False))

    @property
    def header(self) -> dict[int, str]:
        """The comments above the data. Those below can be many: one for every row."""
        first = int(self.network.lines[0]) if self.network.lines.size else np.inf
        return dict(takewhile(lambda comment: comment[0] < first, self.lines.items()))

    def text(self) -> str:
        """Return the remaining comments, without the marks that our writer adds."""
        lines = list(self.lines.values())
        if SIGNATURE in lines:
            lines = [line.removeprefix(QUOTE) for line in lines if line != SIGNATURE]
        return "\n".join(filter(None, lines))

    def information(self) -> list[str]:
        """Take out an information block that our writer kept as comments."""
        found = {line: text for line, text in self.header.items() if text.startswith(INFORMATION)}
        self._drop(list(found))
        return [text.removeprefix(INFORMATION).removeprefix(" ") for text in found.values()]

    def _take(self, pattern: re.Pattern[str]) -> str | None:
        for line, text in self.header.items():
            if found := pattern.fullmatch(text):
                del self.lines[line]
                return found[1]
        return None

    def waves(self) -> str | None:
        """Take out the wave definition, as scikit-rf notes it."""
        return self._take(WAVES)

    def mode_order(self) -> str | None:
        """Take out the order that our writer notes in a version 1 mixed-mode file."""
        return self._take(re.compile(MODE_ORDER + "(.+)"))

    def mixed_mode_heading(self) -> int | None:
        """Return the line of column headings such as `Sdd11 Sdd12 Sdc11 Sdc12`."""
        for line, text in self.header.items():
            terms = set(re.findall(r"s_?([dc]{2})[_(]?[0-9]", text.lower()))
            if terms & {"dc", "cd"} and len(terms) > 1 and not text.startswith(QUOTE):
                return line
        return None

    def check_sweep(self) -> None:
        """Refuse a file that the analyser marked as a time, power or phase sweep."""
        for line, text in self.header.items():
            if found := _SWEEP.match(text):
                evidence = f"the analyser wrote {text[-60:]!r}"
                cause = describe_other_sweep(evidence, found[1].lower())
                raise file_error(self.file, cause, code="touchstone.not_frequency_sweep", line=line)

    def port_names(self, ports: int) -> list[str] | None:
        """Take out port names in the styles of Ansys, Helic, CST and Sigrity."""
        header = self.header
        for style in _PORT_NAME_STYLES:
            found = {line: m for line, text in header.items() if (m := style.fullmatch(text))}
            names = {int(m[1]): m[2] for m in found.values()}
            is_valid = len(names) == len(found) and all(1 <= port <= ports for port in names)
            # A remark can read "Port 1: to the scope", so a loose style must name all ports.
            if names and is_valid and (style is _PORT_NAME_STYLES[0] or len(names) == ports):
                self._drop(list(found))
                return [names.get(port + 1, "") for port in range(ports)]
        pins = {line: text for line, text in header.items() if _PIN_AND_NET.fullmatch(text)}
        if len(pins) != ports:
            return None
        self._drop(list(pins))
        return list(pins.values())

    def _drop(self, lines: list[int]) -> None:
        for line in lines:
            del self.lines[line]

    def port_impedances(self, points: int, ports: int) -> np.ndarray | None:
        """Take out HFSS's `z0(frequency, port)`, which it writes as a list or as a matrix."""
        if (found := find_port_blocks(self.lines, self.network.lines)) is None:
            return None
        blocks = self._one_block_per_frequency(found, points, ports)
        if not blocks.size:
            return None
        sizes, lines = found.sizes[blocks], found.first_lines[blocks].tolist()
        if (is_wrong := ~np.isin(sizes, _block_sizes(ports)) | (sizes != sizes[0])).any():
            k, (as_list, as_matrix) = np.argmax(is_wrong), _block_sizes(ports)
            cause = (
                f"'Port Impedance' has {sizes[k]} numbers; {ports} ports need {as_list} "
                f"at every frequency, or {as_matrix} as a matrix. The file may be cut short"
            )
            raise file_error(self.file, cause, code="touchstone.impedance", line=lines[k])
        z0 = found.values[found.starts[blocks, None] + np.arange(sizes[0])].view(complex)
        if z0.shape[1] > ports:
            z0 = self._matrix_diagonal(z0, ports, lines)
        if (invalid := ~is_valid_z0(z0).all(axis=1)).any():
            cause = (
                "a port impedance is zero, negative or not finite. Export the data renormalized "
                "to 50 ohm"
            )
            line = lines[np.argmax(invalid)]
            raise file_error(self.file, cause, code="touchstone.impedance", line=line)
        is_data = found.is_gamma & (found.first_lines >= self.network.lines[0])
        is_data[blocks] = True
        self._drop(found.lines[is_data[found.block_of_line]].tolist())
        return z0

    def _one_block_per_frequency(self, found: PortBlocks, points: int, ports: int) -> np.ndarray:
        """Return the numbers of the blocks that are data: none if they are ordinary comments."""
        first, last = self.network.lines[[0, -1]].tolist()
        impedances = np.flatnonzero(~found.is_gamma)
        blocks = impedances[found.first_lines[impedances] >= first]
        if blocks.size and len(blocks) == points - 1 and found.first_lines[blocks[-1]] < last:
            blocks = impedances[-points:]  # each stands above its row
        any_fits = np.isin(found.sizes[blocks], _block_sizes(ports)).any()
        if len(blocks) < max(points, 2) and not any_fits:
            return blocks[:0]
        if len(blocks) == points:
            return blocks
        mismatch = f"{len(blocks)} 'Port Impedance' comments stand among {points} frequencies"
        if len(blocks) == 1 and points > 2:
            message = f"{mismatch}, so it was read as an ordinary comment"
            record = WarningRecord("touchstone.port_impedance_ignored", message)
            issue_warning(file_warning(self.file, record, found.first_lines[blocks[0]]))
            return blocks[:0]
        cause = f"{mismatch}. The file is cut short or was edited; export it again"
        line = max(int(found.lines[found.block_of_line == blocks[-1]][-1]), last)
        raise file_error(self.file, cause, code="touchstone.impedance", line=line)

    def _matrix_diagonal(self, matrices: np.ndarray, ports: int, lines: list[int]) -> np.ndarray:
        """Return the diagonals of flat impedance matrices, and warn if the rest matters."""
        z0 = matrices[:, :: ports + 1]
        coupling = np.abs(np.delete(matrices, np.s_[:: ports + 1], axis=1)).max(axis=1)
        if (is_coupled := coupling > MAX_PORT_COUPLING * np.abs(z0).min(axis=1)).any():
            message = (
                f"the port impedance matrix couples ports by up to {coupling.max():.3g} ohm, and "
                "only its diagonal was kept as z0. Export the data renormalized to 50 ohm"
            )
            record = WarningRecord("touchstone.coupled_ports", message, coupling=coupling.max())
            issue_warning(file_warning(self.file, record, lines[np.argmax(is_coupled)]))
        return z0


def _block_sizes(ports: int) -> tuple[int, int]:
    """Return the count of numbers in a list and in a matrix of complex impedances."""
    return 2 * ports, 2 * ports**2
