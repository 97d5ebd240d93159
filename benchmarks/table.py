"""One measure beside its baseline, as a row of a Markdown table and as a bar in a chart."""

import statistics
from html import escape
from typing import NamedTuple


class Row(NamedTuple):
    measure: str
    ours: str
    baseline: str = ""
    ratio: str = ""
    target: str = ""
    used: float | None = None  # the share of the target's allowance; above 1 is a miss

    @classmethod
    def of_times(cls, measure, ours, baseline, most):
        ratio = ours / baseline
        return cls(measure, duration(ours), duration(baseline), f"{ratio:.2f}", f"at most {most:g}", ratio / most)

    @classmethod
    def within(cls, measure, seconds, most):
        return cls(measure, duration(seconds), target=duration(most), used=seconds / most)

    @classmethod
    def none(cls, measure, count):
        return cls(measure, f"{count:g}", target="none" + " **(missed)**" * bool(count))

    def __str__(self):
        target = self.target + " **(missed)**" * ((self.used or 0) > 1)
        return f"| {' | '.join([*self[:4], target])} |"


def medians(rounds):
    """Each figure's median over the rounds that have it."""
    return {name: statistics.median(one[name] for one in rounds if name in one) for name in rounds[-1]}


def median_pair(pairs):
    """Of each round's figure and baseline, the two with the median ratio.

    A shared machine's speed drifts, so a ratio of figures from different rounds would show only the drift.
    """
    in_order = sorted(pairs, key=lambda pair: pair[0] / pair[1])
    return in_order[len(in_order) // 2]


def duration(seconds):
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1000:.{0 if seconds >= 0.01 else 1}f} ms"


def table(title, rows):
    head = Row(title, "Ours", "Baseline, same run", "Ratio", "Target"), Row(*["---"] * 5)
    return "".join(f"{row}\n" for row in (*head, *rows))


def chart(rows):
    """An SVG of how much of its allowance each row takes."""
    rows, left, unit = [row for row in rows if row.used is not None], 440, 240
    height, width = 26 * len(rows) + 44, left + unit * max([1, *(row.used for row in rows)]) + 120
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height}" font-family="sans-serif" '
        'font-size="13" fill="#1f2328">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        f'<path d="M{left + unit} 26V{height - 8}" stroke="#57606a" stroke-dasharray="4"/>',
        f'<text x="{left + unit}" y="18" text-anchor="middle">the target; shorter is better</text>',
    ]
    for index, row in enumerate(rows):
        y, end = 34 + 26 * index, left + unit * row.used
        colour, note = ("#cf222e", ", missed") if row.used > 1 else ("#0969da", "")
        parts += [
            f'<text x="{left - 10}" y="{y + 13}" text-anchor="end">{escape(row.measure.replace("`", ""))}</text>',
            f'<rect x="{left}" y="{y}" width="{end - left:.0f}" height="17" fill="{colour}"/>',
            f'<text x="{end + 6:.0f}" y="{y + 13}">{row.used:.0%}{note}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
