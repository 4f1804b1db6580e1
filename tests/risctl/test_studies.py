import re
from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.studies import sweep as sweep_module
from tests.risctl.test_commands import rows_of
from tests.support import BEHIND, SMALL, TWO_BOARDS, bench, example, run, run_json, write_bench, write_map

VARY = {"link.power": ["0 dBm", "10 dBm"], "surface.ris.elements": [[2, 2], "4x4"]}


def test_a_sweep_is_tidy_and_equals_single_designs():
    write_bench(user=[*SMALL["user"], BEHIND])
    run(
        "sweep",
        "bench.toml",
        "--vary",
        "link.power=0dBm:10dBm:10dBm",
        "--vary",
        "surface.elements=[2,2],4x4",
        "-o",
        "s.csv",
        "--jobs",
        2,
    )
    rows = rows_of("s.csv")
    assert (
        len(rows) == 8
        and Path("s.png").exists()
        and (rows[-1]["link.power"], rows[-1]["surface.elements"]) == ("0.01", "4x4")
    )
    single = risctl.design(bench(user=[*SMALL["user"], BEHIND], link={"power": "10 dBm"}, surface={"elements": [4, 4]}))
    assert {row["user"]: float(row["rate"]) for row in rows[-2:]} == pytest.approx(single.user_rates)


def test_random_users_are_seeded_and_keep_their_side():
    made = bench(user=[*SMALL["user"], BEHIND])
    first, again, other = (risctl.sweep(made, draws=6, radius_m=3, seed=seed, jobs=1).rows for seed in (1, 1, 2))
    assert first == again != other and len({row["x_m"] for row in first}) == 12
    assert all((row["y_m"] < 0) == (row["user"] == "front") for row in first)


def test_an_interrupted_sweep_goes_on(monkeypatch):
    made, calls, point = bench(), [], sweep_module._point
    whole = risctl.sweep(made, VARY, jobs=1).rows

    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        risctl.sweep(made, VARY, output="s.csv", jobs=1, progress=stop)
    with Path("s.csv.partial").open("a") as journal:
        journal.write('\n["cut sh')
    monkeypatch.setattr(sweep_module, "_point", lambda *arguments: calls.append(1) or point(*arguments))
    assert risctl.sweep(made, VARY, output="s.csv", jobs=1).rows == whole
    assert len(calls) == 1 and not Path("s.csv.partial").exists()


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_same_results():
    from distributed import LocalCluster

    made = bench(**TWO_BOARDS)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        remote = risctl.sweep(made, VARY, draws=2, scheduler=cluster.scheduler_address).rows
        assert cluster.scheduler.n_tasks > 0
    assert remote == risctl.sweep(made, VARY, draws=2, jobs=1).rows


@pytest.mark.parametrize(
    ("vary", "words"),
    [("link.powr=1", "'power'"), ("user.nobody.weight=1", "front"), ("band.subcarriers=2,0", "band.subcarriers")],
)
def test_a_bad_sweep_is_refused_before_it_starts(vary, words):
    assert words in run("sweep", write_bench(), "--vary", vary, "-o", "s.csv", status=2).stderr and not list(
        Path().glob("s.csv*")
    )


FINE = {"phase": {"controls": "phase", "bits": 8}, "delay": {"controls": "delay", "bits": 11, "step": 0.5}}
COARSE = {"phase": {"controls": "phase", "bits": 1}, "delay": {"controls": "delay", "bits": 2, "step": 150}}


@pytest.mark.parametrize("array", ["base-station", "surface"])
@pytest.mark.parametrize("kind", ["phase", "delay"])
def test_the_loss_is_laid_on_the_control_that_causes_it(array, kind):
    bs, star = (
        write_map(*(FINE | {kind: COARSE[kind]} if name == array else FINE).values(), path=f"{name}.toml", kind=k)
        for name, k in (("base-station", "bs"), ("surface", "surface"))
    )
    made = bench(
        band={"bandwidth": "8 GHz"},
        bs={"antennas": 32, "delays_per_chain": 8, "board": bs},
        surface={"elements": [4, 32], "subsurfaces": [1, 8], "board": star},
        user={"position": [-0.9, -1.8, 0.3]},
    )
    result = risctl.loss(made)
    assert result.loss > 0.005 and result.causes[f"{array} {kind}"] == pytest.approx(result.loss, rel=0.15)


def test_a_coarse_split_costs_a_fair_design():
    board = write_map(FINE["phase"], FINE["phase"] | {"side": "transmit"}, {"controls": "split", "bits": 1})
    result = risctl.loss(bench(user=[*SMALL["user"], BEHIND], surface={"board": board}), objective="max-min")
    assert result.loss > 0.05 and result.causes["split"] == pytest.approx(result.loss, rel=0.15)


def test_monte_carlo_follows_ruze():
    made = bench(band={"bandwidth": 0, "subcarriers": 1}, surface={"elements": [40, 40], "board": "star-fine"})
    result, again = (risctl.loss(made, phase_error_deg=30, dead_share=0.1, runs=40, jobs=1) for _ in range(2))
    gain = (2**result.runs - 1) / (2**result.decoded.sum_rate - 1)
    assert gain.mean() == pytest.approx(np.exp(-(np.radians(30) ** 2)) * 0.9**2, rel=0.01)
    assert np.array_equal(result.runs, again.runs) and result.spread["loss"]["p95"] > result.loss


def test_max_loss_sets_the_exit_status_and_the_page_stands_alone():
    write_bench(user={"name": "<script>$x^"}, **TWO_BOARDS)
    result = run_json(
        "loss", "bench.toml", "--max-loss", "50%", "--report", "loss.html", "--dead", "5%", "--runs", 3, "--jobs", 1
    )
    assert (
        result["nearest_sum_rate"]
        <= result["sum_rate"]
        == pytest.approx(result["ideal_sum_rate"] * (1 - result["loss"]))
    )
    run("loss", "bench.toml", "--max-loss", result["loss"] * 0.99, "--subcarriers", status=1)
    assert "5%" in run("loss", "bench.toml", "--max-loss", "5", status=2).stderr
    page = Path("loss.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;$x^" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 9


def test_the_cheapest_board_of_a_budget_meets_it():
    base = {"elements": [8, 8], "subsurfaces": [2, 2]}
    band = {"bandwidth": "8 GHz"}
    made = bench(surface=base, band=band)
    result = risctl.budget(made, 0.02, output="out", jobs=1)
    best = result.cheapest[0]
    assert best.control_bits == min(c.control_bits for c in result.tried if c.loss <= 0.02)
    assert best.control_bits == 64 * best.phase_bits + best.delay_lines * best.delay_bits
    assert best.split_bits == 0  # nobody is behind the surface
    assert len({(c.phase_bits, c.split_bits, c.subsurfaces, c.delay_bits) for c in result.tried}) > 20
    built = bench(
        band=band,
        surface={"elements": [8, 8], "board": "out/cheapest.toml"}
        | ({"subsurfaces": list(best.subsurfaces)} if best.subsurfaces else {}),
    )
    assert risctl.compile_image(built, allow_clipping=True).sum_rate >= 0.98 * result.ideal_sum_rate


def test_a_fair_budget_pays_for_both_sides_and_a_split():
    made = bench(user=[*SMALL["user"], BEHIND], surface={"elements": [1, 3]}, band={"subcarriers": 2})
    best = risctl.budget(made, 0.02, objective="proportional", jobs=1).cheapest[0]
    assert best.split_bits > 1 and best.control_bits >= 3 * (2 * best.phase_bits + best.split_bits)


def test_a_pattern_spares_an_unrelated_table():
    Path("states.csv").write_text("mine")
    run("pattern", write_bench(), "-o", "states.png", status=2)
    assert Path("states.csv").read_text() == "mine"


def test_a_pattern_shows_beam_split_where_theory_puts_it():
    made = bench(example("paper"), bs={"delays_per_chain": None, "rf_chains": 1, "board": None, "address": None})
    cuts = risctl.pattern(made, risctl.design(made, method="paper").settings, output="pattern.png")
    chain = cuts[0]
    sines = np.sin(np.radians(chain.angles_deg[chain.gain_db.argmax(1)])) * chain.frequencies_hz / 100e9
    assert min(abs(sines - np.sin(np.radians(angle))).max() for angle in chain.targets_deg.values()) < 0.002
    assert [cut.part for cut in cuts[1:]] == ["reflect", "transmit"] * 2
    assert len(rows_of("pattern.csv")) == sum(cut.gain_db.size for cut in cuts)


FIGURES = (2, 4, 7, 8, 9, 10, 11, "11-readings", "11-angle", "7-large", "8-large", "10-large", "11-large")


def test_reproduce_writes_every_figure_and_judges_from_its_numbers():
    claims = run_json("reproduce", "-o", "out", "--draws", 2, "--jobs", 1)["claims"]
    assert {path.name for path in Path("out").iterdir()} == {
        "claims.csv",
        *(f"fig{n}.{e}" for n in FIGURES for e in ("png", "csv")),
    }
    final = [float(row["sum rate (bit/s/Hz)"]) for row in rows_of("out/fig7.csv") if row["iteration"] == "25"]
    assert final == pytest.approx([52.22, 51.99, 51.24, 23.15], abs=0.02)
    full = [float(row["sum rate (bit/s/Hz)"]) for row in rows_of("out/fig11.csv") if row["curve"] == "fully connected"]
    lost = next(claim for claim in claims if "8 %" in claim["claim"] and claim["figure"] == 11)
    entry, norm = map(float, re.match(r"(.*) % by entry, (.*) % by norm", lost["measured"]).groups())
    assert entry < 2 and norm == pytest.approx(100 * (1 - full[2] / full[0]), abs=0.06) and lost["holds"] is None
    parted = [float(row["sum rate (bit/s/Hz)"]) for row in rows_of("out/fig7-large.csv") if row["iteration"] == "25"]
    assert (np.diff(parted) < -0.02 * parted[0]).all()
    assert all(claim["holds"] for claim in claims if claim["figure"] in (2, 4, 10))
