import pytest

from sandgate_agent.system import hung_tasks


@pytest.mark.parametrize(
    ("panic", "timeout", "wait"), [(1, 120, 90), (0, 120, 600), (1, 0, 600), (1, 1200, 600)]
)
def test_calls_stop_waiting_before_the_kernel_would_panic(tmp_path, panic, timeout, wait):
    assert hung_tasks.longest_wait(600, tmp_path) == 600
    (tmp_path / "hung_task_panic").write_text(f"{panic}\n")
    (tmp_path / "hung_task_timeout_secs").write_text(f"{timeout}\n")

    assert hung_tasks.longest_wait(600, tmp_path) == wait
