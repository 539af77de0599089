"""What watching a delivery may cost the coordinator."""

from types import SimpleNamespace

from tertia_coordinator.service import deliveries


def test_pages_that_ask_without_pause_take_a_fiftieth_of_the_time(monkeypatch):
    clock = SimpleNamespace(wall=0.0, cpu=0.0)
    monkeypatch.setattr(
        deliveries, "time", SimpleNamespace(monotonic=lambda: clock.wall, thread_time=lambda: clock.cpu)
    )

    def make(request):
        clock.cpu += 0.125
        return request, clock.wall

    charts = deliveries.RecentCharts(make)
    for step in range(400):
        clock.wall = step / 4
        request, made_at = charts.get("up")
        assert (request, clock.wall - made_at < 6.25) == ("up", True)
    assert clock.cpu == 2
    assert charts.get("down") == ("down", clock.wall)
