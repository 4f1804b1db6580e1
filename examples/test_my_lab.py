"""Mock hardware in your own tests. Installing risctl gives pytest the `mock_lab` fixture."""

import pytest

import risctl


def test_a_dead_link_changes_no_board(mock_lab, tmp_path):
    lab = mock_lab(risctl.init_bench(tmp_path / "bench.toml"), via="serial", faults=risctl.Faults(corrupt=0.05))
    image = risctl.apply(lab.bench).image
    assert lab.registers == image.registers

    lab.inject("ris", risctl.Faults(wrong_board=True))
    with pytest.raises(risctl.PushFailed):
        risctl.apply(lab.bench, objective="sum-rate")
    assert lab.registers == image.registers
