"""HFSS's `Gamma` and `Port Impedance` comments: blocks of numbers, which may run over lines."""

import re
from typing import NamedTuple

import numpy as np

from sdla_xr.io.text import parse_number
from sdla_xr.io.touchstone.numbers import parse_plain_lines

# Each line gives its heading's first letter, if any, and the rest if that can begin a number.
_LINE = re.compile(
    r"(?m)^(?:(?=([pg]))(?:port[ \t]+impedance|gamma)[ \t!]*)?(?:((?:[-+.,\d]|nan|inf).*)|.*)"
)
# Lines that are parsed together. One odd word sends only these through the slow path.
_LINES_AT_ONCE = 2000


class PortBlocks(NamedTuple):
    """Block `k` has the `sizes[k]` numbers from `values[starts[k]]` on."""

    values: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    is_gamma: np.ndarray
    first_lines: np.ndarray
    lines: np.ndarray  # all lines of all blocks
    block_of_line: np.ndarray


def find_port_blocks(comments: dict[int, str], data_lines: np.ndarray) -> PortBlocks | None:
    """Return the blocks that hold only numbers, or None if no comment names an impedance."""
    text = "\n".join(comments.values()).lower()
    if "impedance" not in text:
        return None
    found = _LINE.findall(text)
    headings = np.frombuffer("".join([h or " " for h, _ in found]).encode(), np.uint8)
    values, counts = _parse_lines([rest for _, rest in found])
    lines = np.fromiter(comments, int, len(comments))
    # Comments with the same position have no data line between them.
    positions = np.searchsorted(data_lines, lines, side="right")
    is_first = (headings != ord(" ")) & (counts > 0)
    continues = ~is_first & (counts > 0) & (np.diff(positions, prepend=-1) == 0)
    in_block = is_first[np.maximum.accumulate(np.where(continues, 0, np.arange(lines.size)))]
    block_of_line = (np.cumsum(is_first) - 1)[in_block]
    return PortBlocks(
        values,
        starts=(np.cumsum(counts) - counts)[is_first],
        sizes=np.bincount(block_of_line, counts[in_block]).astype(int),
        is_gamma=headings[is_first] == ord("g"),
        first_lines=lines[is_first],
        lines=lines[in_block],
        block_of_line=block_of_line,
    )


def _parse_lines(lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return all numbers, and the count of each line: 0 if it has words."""
    parts = []
    for first in range(0, len(lines), _LINES_AT_ONCE):
        some = lines[first : first + _LINES_AT_ONCE]
        if (part := parse_plain_lines(some)) is None:
            rows = [_comment_numbers(line) for line in some]
            values = np.array([value for row in rows for value in row], float)
            part = values, np.array([len(row) for row in rows])
        parts.append(part)
    return np.concatenate([v for v, _ in parts]), np.concatenate([n for _, n in parts])


def _comment_numbers(text: str) -> list[float]:
    """Return a comment's numbers, or none if it has words. NaN counts, to be refused later."""
    try:
        return list(map(float, text.split()))
    except ValueError:
        found = [parse_number(word) for word in re.sub(r"[+-]?1\.#\w+", "-inf", text).split()]
        values = [value for value in found if value is not None]
        return values if values == found else []
