import gymnasium
import numpy as np

import polling_env as pe

NAMED = pe.PollingSystem([0.1, 0.1], [1, 1], [1, 1], queue_names=["$x^$", "[red]"])


def test_ansi_and_screenless_human(capsys):
    frame = "time 0.00\n  $x^$     3 ###\n> [red]    0\n"
    env = gymnasium.make("Polling-v0", system=NAMED, render_mode="ansi")
    env.reset(options={"queues": [3, 0], "server": 1})
    assert env.render() == frame
    with gymnasium.make("Polling-v0", system=NAMED, render_mode="human") as env:
        env.reset(options={"queues": [3, 0], "server": 1})
    assert frame in capsys.readouterr().out


def test_frames_change_and_record_as_video(tmp_path):
    env = gymnasium.make("Polling-v0", system=NAMED, render_mode="rgb_array")
    with gymnasium.wrappers.RecordVideo(env, tmp_path / "video", disable_logger=True) as recorder:
        recorder.reset(seed=0)
        first = env.render()
        recorder.step(0)
        assert (first.shape, first.dtype) == ((400, 640, 3), np.uint8)
        assert (env.render() != first).any()
    assert next(tmp_path.glob("video/*.mp4")).stat().st_size > 1000
