from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import matplotlib
import numpy as np
import pytest

import mcq_gym
from mcq_gym import CustomerClass, Exponential, Pool, Scenario
from mcq_gym.envs import fonts
from mcq_gym.envs.rendering import COLOURS, HEIGHT, WIDTH, FrameContents, render_image, render_text


def system(names, servers):
    times = {"service": Exponential(mean=1), "patience": Exponential(mean=1)}
    return Scenario(
        servers=servers, classes=[CustomerClass(name, arrival_rate=1, **times) for name in names]
    )


def snapshot(busy, queue, servers, cost=30.0, fluid_cost=10.0):
    return FrameContents(
        2.0, 10.0, np.ravel(servers), np.array(busy), np.array(queue), cost, fluid_cost
    )


def pixels(frame, kind):
    return np.all(frame == list(bytes.fromhex(COLOURS[kind][1:])), axis=2).sum()


def test_the_text_gives_the_counts_and_the_cost_against_the_fluid_optimum():
    names = ["<b>", "[red]", "\x1b[2J"]
    text = render_text(system(names, 9), snapshot([4, 3, 1], [0, 1200, 5], 9))
    rows = [line.split()[:3] for line in text.splitlines()[2:5]]
    assert rows == [["<b>", "4", "0"], ["[red]", "3", "1,200"], [r"\x1b[2J", "1", "5"]]
    assert "8 of 9 servers busy" in text
    assert "cost per unit time 15 against J* 10 (+50.0%)" in text
    assert max(map(len, text.splitlines())) <= 80


def test_the_text_follows_the_episode():
    env = gym.make("mcq_gym/Mixed-v0", render_mode="ansi")
    _, info = env.reset(seed=0)
    cost = elapsed = 0.0
    for _ in range(50):
        *_, info = env.step(info["action_mask"].argmax())
        cost, elapsed = cost + info["cost"], elapsed + info["elapsed"]
    text = env.render()
    assert f"time {elapsed:.4g} of" in text
    assert f"cost per unit time {cost / elapsed:.4g} against" in text
    waiting = [int(line.split()[2]) for line in text.splitlines()[2:5]]
    assert np.sign(waiting).tolist() == info["action_mask"].tolist()


def test_areas_in_the_picture_are_in_proportion_to_the_counts():
    scenario = system(["a", "b"], 16)
    empty = render_image(scenario, snapshot([0, 0], [0, 0], 16))

    def added(busy, queue):
        frame = render_image(scenario, snapshot(busy, queue, 16))
        return [pixels(frame, kind) - pixels(empty, kind) for kind in range(2)]

    for fewer, more in (added([3, 9], [0, 0]), added([0, 0], [2, 6])):
        assert fewer > 0
        assert more / fewer == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("classes", "servers", "queue", "fluid_cost"),
    [(1, 1, 0, 0.0), (21, 50, 3, np.inf), (256, 10**6, 2 * 10**6, 1e250)],
)
def test_any_size_gives_the_same_frame_shape(classes, servers, queue, fluid_cost):
    scenario = system([rf"$\frac$ {i} " * 9 for i in range(classes)], servers)
    state = snapshot([servers // classes] * classes, [queue] * classes, servers, 1.0, fluid_cost)
    frame = render_image(scenario, state)
    assert (frame.shape, frame.dtype) == ((HEIGHT, WIDTH, 3), np.uint8)
    assert pixels(frame, 0) > 0
    assert len(render_text(scenario, state).splitlines()) == classes + 4


def teams(*sizes):
    pools = [Pool(f"team {i}", servers=n, skills={"a": 1, "b": 0.5}) for i, n in enumerate(sizes)]
    return Scenario(pools=pools, classes=system("ab", 1).classes)


def test_each_pool_shows_whom_it_serves():
    scenario = teams(4, 9)
    state = snapshot([3, 0, 1, 6], [0, 0], [4, 9])
    lines = [" ".join(line.split()) for line in render_text(scenario, state).splitlines()]
    assert lines[2:4] == ["a 4 0", "b 6 0"]
    assert lines[5:8] == ["team 0 3 4 3 a", "team 1 7 9 1 a, 6 b", "10 of 13 servers busy"]
    upper, lower = np.split(render_image(scenario, state)[70:326, 368:], 2)
    areas = [pixels(tile, kind) for tile in (upper, lower) for kind in range(2)]
    assert areas == [count * areas[2] for count in state.busy] and areas[2] > 0


@pytest.mark.parametrize("sizes", [[1, 5000], [30] * 9, [3] * 17, [2] * 256], ids=len)
def test_every_pool_is_drawn_however_many_there_are(sizes):
    scenario = teams(*sizes)
    idle, last_busy = np.zeros((2, 2 * len(sizes)), int)
    last_busy[-1] = sizes[-1]
    before, after = (render_image(scenario, snapshot(b, [0, 0], sizes)) for b in (idle, last_busy))
    assert pixels(after, 1) > pixels(before, 1)


def test_servers_who_finish_after_their_shift_are_not_counted_among_those_on_it():
    slow = CustomerClass(
        "a", arrival_rate=99, service=mcq_gym.Deterministic(mean=9), patience=Exponential(mean=1)
    )
    scenario = Scenario(classes=[slow], servers=[6, 0], period=1)
    env = gym.make("mcq_gym/Queue-v1", scenario=scenario, horizon=1.5, render_mode="ansi")
    env.reset(seed=0)
    assert "0 of 0 servers busy, 6 overtime" in env.render()
    assert "5 of 13 servers busy, 2 overtime" in render_text(
        teams(4, 9), snapshot([6, 0, 1, 0], [0, 0], [4, 9])
    )


@pytest.fixture
def install(monkeypatch):
    """Make these of matplotlib's fonts the only ones on the machine."""

    def only(*names):
        folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
        monkeypatch.setattr(fonts, "_installed", lambda: [str(folder / name) for name in names])
        fonts._file_for.cache_clear()

    yield only
    fonts._file_for.cache_clear()


def title(name):
    return render_image(replace(system("a", 1), name=name), snapshot([0], [0], 1))


def test_a_name_takes_a_font_that_has_its_characters_and_is_never_drawn_as_boxes(install):
    install()
    assert np.array_equal(title("急の"), title(r"\u6025\u306e"))
    spelt = title("の")
    install("missing.ttf", "cmr10.ttf", "STIXGeneral.ttf")  # the last has this one kana
    assert fonts.font_for("の", 12).getname()[0] == "STIXGeneral"
    assert not np.array_equal(title("の"), spelt)


def test_a_schedules_fluid_cost_is_called_a_guide():
    env = gym.make(mcq_gym.ENVIRONMENT_IDS["call-center"], render_mode="ansi")
    env.reset(seed=0)
    assert env.render().rstrip().endswith("(a guide)")


def test_record_video_writes_a_film_that_moves(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.make("mcq_gym/EmergencyDepartment-v0", render_mode="rgb_array")
    with gym.wrappers.RecordVideo(env, str(tmp_path / "films"), disable_logger=True) as recorded:
        recorded.reset(seed=0)
        for _ in range(10):
            recorded.step(2)
    (file,) = (tmp_path / "films").glob("*.mp4")
    with moviepy.VideoFileClip(file) as film:
        first, *_, last = film.iter_frames()
    assert first.shape == (HEIGHT, WIDTH, 3)
    assert np.abs(first.astype(int) - last).max() > 100
