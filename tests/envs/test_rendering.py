import gymnasium as gym
import numpy as np
import pytest

import mcq_gym
from mcq_gym import CustomerClass, Exponential, Scenario
from mcq_gym.envs.rendering import COLOURS, HEIGHT, WIDTH, Snapshot, render_image, render_text


def system(names, servers):
    times = {"service": Exponential(mean=1), "patience": Exponential(mean=1)}
    return Scenario(
        servers=servers, classes=[CustomerClass(name, arrival_rate=1, **times) for name in names]
    )


def snapshot(busy, queue, servers, cost=30.0, fluid_cost=10.0):
    return Snapshot(2.0, 10.0, servers, np.array(busy), np.array(queue), cost, fluid_cost)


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
