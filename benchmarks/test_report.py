"""The long report on 5,000 nights: at most 20 s and 15 MB."""

from xshooter.reports.page import write_report


def test_long_report(benchmark, large_archive, tmp_path):
    page = benchmark.pedantic(write_report, (large_archive, tmp_path / "report.html"), rounds=1)
    benchmark.extra_info["MB"] = page.stat().st_size / 1e6
    assert "5,000 nights" in page.read_text(encoding="utf-8")
    assert benchmark.stats["max"] < 20
    assert benchmark.extra_info["MB"] < 15
