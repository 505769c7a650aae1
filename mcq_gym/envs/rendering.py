"""One moment of a system, as text or as a picture. Neither needs a screen."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcq_gym.errors import printable
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Indices

if TYPE_CHECKING:
    from PIL import Image, ImageDraw

COLOURS = (
    *("#3b73b9", "#e8862d", "#3f9b5a", "#d1494e", "#8a63b8", "#8c5f4d"),
    *("#d873b5", "#27a9b8", "#a5a82e", "#1f3f6b", "#f0be3c", "#5d6670"),
)
"""The colours of classes and policies, in order and repeating."""

Frame = NDArray[np.uint8]
WIDTH, HEIGHT = 640, 400  # multiples of 16, which video codecs want

_INK, _FAINT, _IDLE = "#1d2430", "#667085", "#e4e7ec"
_TOP, _BODY = 70, 256  # at least one row of pixels for each of the most classes allowed
_QUEUES_LEFT, _QUEUES_RIGHT, _POOL_LEFT, _MARGIN = 132, 352, 368, 16
_LABELLED_CLASSES, _LABELLED_POOLS = 21, 16
_SMALLEST_SQUARE = 4


class FrameContents(NamedTuple):
    """What is drawn. `cost` is the episode's total so far, and `fluid_cost` is J* per unit time."""

    time: float
    horizon: float
    servers: Indices  # by pool
    busy: Indices  # by skill
    queue: Indices  # by class
    cost: float
    fluid_cost: float


def render_text(scenario: Scenario, contents: FrameContents) -> str:
    """A line for each class, with its busy servers and its queue, and one for each pool."""
    from rich.cells import cell_len, set_cell_size

    names = [printable(name) for name in scenario.class_names]
    width = min(max(5, *map(cell_len, names)), 24)
    full = _full_queue(scenario, contents)
    lines = [
        f"{printable(scenario.name)}, {_clock(contents)}",
        f"{'class':<{width}} {'busy':>9} {'waiting':>9}",
    ]
    serving = scenario.skills.by_class(contents.busy).astype(int)
    for name, busy, queue in zip(names, serving, contents.queue, strict=True):
        bar = "#" * math.ceil(32 * int(queue) / full)
        lines.append(f"{set_cell_size(name, width)} {busy:>9,} {queue:>9,} {bar}".rstrip())
    if len(contents.servers) > 1:
        lines += _pool_lines(scenario, contents)
    return "\n".join([*lines, _occupancy(scenario, contents), _verdict(scenario, contents), ""])


def _pool_lines(scenario: Scenario, contents: FrameContents) -> list[str]:
    from rich.cells import cell_len, set_cell_size

    skills, names = scenario.skills, [printable(name) for name in scenario.pool_names]
    width = min(max(5, *map(cell_len, names)), 24)
    lines = [f"{'pool':<{width}} {'busy':>9} {'on shift':>9} serving"]
    for pool, (name, servers) in enumerate(zip(names, contents.servers, strict=True)):
        own = np.flatnonzero((skills.pool == pool) & (contents.busy > 0))
        serving = ", ".join(
            f"{contents.busy[k]:,} {printable(scenario.class_names[skills.class_index[k]])}"
            for k in own
        )
        line = (
            f"{set_cell_size(name, width)} {contents.busy[own].sum():>9,} {servers:>9,} {serving}"
        )
        lines.append(line.rstrip() if cell_len(line) <= 80 else set_cell_size(line, 79) + "…")
    return lines


def render_image(scenario: Scenario, contents: FrameContents) -> NDArray[np.uint8]:
    """An RGB frame of `HEIGHT` by `WIDTH`: the queues, the servers, and the cost against J*."""
    from PIL import Image, ImageDraw

    image = Image.new("RGB", (WIDTH, HEIGHT), "white")
    draw = ImageDraw.Draw(image)
    _write(draw, _MARGIN, 22, _shortened(scenario.name, 360, 16), size=16)
    _write(draw, WIDTH - _MARGIN, 22, _clock(contents), anchor="rm", colour=_FAINT)
    _write(draw, _MARGIN, _TOP - 14, f"{int(contents.queue.sum()):,} waiting", colour=_FAINT)
    _write(draw, _POOL_LEFT, _TOP - 14, _occupancy(scenario, contents), colour=_FAINT)
    _draw_queues(draw, scenario, contents)
    _draw_pools(image, scenario, contents)
    _write(draw, _MARGIN, 346, _verdict(scenario, contents))
    _draw_cost(draw, contents)
    return np.array(image)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"


def _clock(contents: FrameContents) -> str:
    return f"time {_figure(contents.time)} of {_figure(contents.horizon)}"


def _occupancy(scenario: Scenario, contents: FrameContents) -> str:
    """After a drop in the schedule, those who are serving someone finish first."""
    busy = scenario.skills.by_pool(contents.busy).astype(int)
    late = np.maximum(busy - contents.servers, 0).sum()
    text = f"{busy.sum() - late:,} of {contents.servers.sum():,} servers busy"
    return f"{text}, {late:,} overtime" if late else text


def _cost_rate(contents: FrameContents) -> float:
    return contents.cost / contents.time if contents.time > 0 else 0.0


def _verdict(scenario: Scenario, contents: FrameContents) -> str:
    rate, fluid = _cost_rate(contents), contents.fluid_cost
    comparable = contents.time > 0 and 0 < fluid < math.inf
    gap = f" ({rate / fluid - 1:+,.1%})" if comparable else ""
    gap = " (a guide)" if scenario.cycle else gap
    return f"cost per unit time {_figure(rate)} against J* {_figure(fluid)}{gap}"


def _full_queue(scenario: Scenario, contents: FrameContents) -> float:
    """The queue that fills a bar. It holds still from frame to frame, and doubles if outgrown."""
    usual = max(float((scenario.arrival_rates * scenario.typical_waits).max()), 8.0)
    return usual * 2 ** math.ceil(math.log2(max(int(contents.queue.max()) / usual, 1)))


def _shortened(text: str, pixels: int, size: int, place: int | None = None) -> str:
    """A name that no font can draw is spelt in code points, after its place in the scenario."""
    from mcq_gym.envs.fonts import can_draw, font_for

    whole = printable(text)
    if not can_draw(whole):
        whole = ("" if place is None else f"{place + 1}. ") + ascii(text)[1:-1]
    label, font = whole[:80], font_for(whole, size)
    while font.getlength(label) > pixels:
        label = label[:-1]
    if label == whole:
        return label
    return label[:-1] + "…" if can_draw(label[:-1] + "…") else label


def _write(
    draw: "ImageDraw.ImageDraw",
    x: float,
    y: float,
    text: str,
    *,
    size: int = 12,
    anchor: str = "lm",
    colour: str = _INK,
) -> None:
    from mcq_gym.envs.fonts import font_for

    draw.text((x, y), text, fill=colour, font=font_for(text, size), anchor=anchor)


def _draw_queues(draw: "ImageDraw.ImageDraw", scenario: Scenario, contents: FrameContents) -> None:
    """A bar for each class, with its head next to the servers."""
    count = len(scenario.classes)
    row = min(_BODY // count, 52)
    thickness = min(max(row * 2 // 3, 1), 22)
    labelled, size = count <= _LABELLED_CLASSES, min(row - 2, 12)
    left = _QUEUES_LEFT + 24 if labelled else _MARGIN
    pixels_each = (_QUEUES_RIGHT - 6 - left) / _full_queue(scenario, contents)
    for i, (name, queue) in enumerate(zip(scenario.class_names, contents.queue, strict=True)):
        top = _TOP + (_BODY - row * count + row - thickness) // 2 + i * row
        bottom, colour = top + thickness - 1, COLOURS[i % len(COLOURS)]
        tail = _QUEUES_RIGHT - 6 - math.ceil(int(queue) * pixels_each)
        draw.rectangle((_QUEUES_RIGHT - 3, top, _QUEUES_RIGHT, bottom), fill=colour)
        if queue:
            draw.rectangle((tail, top, _QUEUES_RIGHT - 6, bottom), fill=colour)
        if labelled:
            middle = top + thickness / 2
            _write(draw, _MARGIN, middle, _shortened(name, 88, size, i), size=size)
            _write(draw, tail - 4, middle, f"{queue:,}", size=size, anchor="rm", colour=_FAINT)


def _draw_pools(image: "Image.Image", scenario: Scenario, contents: FrameContents) -> None:
    """A tile for each pool. Its squares hold their size through the schedule."""
    from PIL import Image, ImageDraw

    count, skills, draw = len(contents.servers), scenario.skills, ImageDraw.Draw(image)
    across = math.ceil(count / 8 if count <= _LABELLED_POOLS else math.sqrt(count))
    width, height = _BODY // across, _BODY // math.ceil(count / across)
    heading = 16 if 1 < count <= _LABELLED_POOLS else 0
    gap = _SMALLEST_SQUARE * (count > 1)
    room, most = np.array([width, height - heading]) - gap, scenario.pool_sizes.max()
    fitting = (side for side in range(room.min(), 0, -1) if np.prod(room // side) >= most)
    side = max(next(fitting, 0), _SMALLEST_SQUARE)
    across_tile, down_tile = room // side
    for pool, (name, servers) in enumerate(zip(scenario.pool_names, contents.servers, strict=True)):
        left, top = _POOL_LEFT + pool % across * width, _TOP + pool // across * height
        busy, classes = contents.busy[skills.pool == pool], skills.class_index[skills.pool == pool]
        tile = _squares(busy, classes, servers, across_tile, down_tile, side)
        image.paste(Image.fromarray(tile), (left, top + heading))
        if heading:
            _write(draw, left, top + 7, _shortened(name, width - 8, 11, pool), size=11)


def _squares(
    busy: Indices, classes: Indices, servers: int, across: int, down: int, side: int
) -> Frame:
    """A square for each server in the colour of its customer, or for each few in a large pool."""
    busy_up_to = np.cumsum(busy)
    servers = max(servers, busy_up_to[-1])
    cells = min(servers, across * down)
    skill = np.searchsorted(busy_up_to, (np.arange(cells) + 0.5) * servers / max(cells, 1))
    colours = [*(COLOURS[number % len(COLOURS)] for number in classes), _IDLE]
    palette = np.array([list(bytes.fromhex(colour[1:])) for colour in colours], np.uint8)
    grid = np.full((across * down, 3), 255, np.uint8)
    grid[:cells] = palette[skill]
    tile = grid.reshape(down, across, 3).repeat(side, axis=0).repeat(side, axis=1)
    rows, columns = (np.arange(n) % side >= side - max(side // 8, 1) for n in tile.shape[:2])
    tile[rows], tile[:, columns] = 255, 255
    return tile


def _draw_cost(draw: "ImageDraw.ImageDraw", contents: FrameContents) -> None:
    rate, fluid = _cost_rate(contents), contents.fluid_cost
    draw.rectangle((_MARGIN, 360, WIDTH - _MARGIN, 372), fill=_IDLE)
    full = max(2 * fluid, rate)
    if not 0 < full < math.inf:
        return
    end, mark = (_MARGIN + (WIDTH - 2 * _MARGIN) * value / full for value in (rate, fluid))
    draw.rectangle((_MARGIN, 360, end, 372), fill=_FAINT)
    draw.rectangle((mark - 1, 356, mark, 376), fill=_INK)
    _write(draw, mark, 387, "J*", anchor="mm")
