"""Runs each example at a small size, and checks its reader."""

import json
import math
import re
import runpy
import sys
from pathlib import Path

import blowflies
import cholera
import economy
import laser
import matplotlib.pyplot as plt
import measles
import neuron
import numpy as np
import pytest
import torch
from shared import downloads, mrclam
from support import assert_mean

import torchsr

ROOT = Path(__file__).parents[2]


@pytest.fixture
def logs(tmp_path):
    """Made-up logs in the MRCLAM layout: a robot that circles, with an odometer 20% fast."""
    folder, header = tmp_path / "logs", "made up"
    folder.mkdir()
    landmarks = np.array([[6, 3.0, 0, 0, 0], [7, -2, 2, 0, 0], [8, 0, -3, 0, 0]])
    np.savetxt(folder / "Barcodes.dat", [[1, 5], [6, 63], [7, 81], [8, 7]], "%d", header=header)
    np.savetxt(folder / "Landmark_Groundtruth.dat", landmarks, header=header)
    t = np.arange(0, 20.01, 0.1)
    heading = 0.3 * t
    pose = np.column_stack([np.sin(heading), 1 - np.cos(heading), np.angle(np.exp(1j * heading))])
    seen = [[1e9 + 1, 5, 1, 0], [1e9 + 1, 99, 1, 0]]  # Another robot, and an unknown barcode.
    for time, (x, y, angle) in zip(t[::2], pose[::2], strict=True):
        for barcode, (_, east, north, *_) in zip((63, 81, 7), landmarks, strict=True):
            offset = complex(east - x, north - y) * np.exp(-1j * angle)
            seen.append([1e9 + time, barcode, abs(offset), np.angle(offset)])
    for robot in (3, 5):
        odometry = np.column_stack([1e9 + t, 0.36 + 0 * t, 0.36 + 0 * t])
        np.savetxt(folder / f"Robot{robot}_Odometry.dat", odometry, header=header)
        np.savetxt(folder / f"Robot{robot}_Groundtruth.dat", np.column_stack([1e9 + t, pose]))
        np.savetxt(folder / f"Robot{robot}_Measurement.dat", seen, header=header)
    return folder


COUNTS = [900, 850, 1200, 700, 2000, 600, 500, 400, 1300, 1700, 1800]


@pytest.fixture
def counts(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("day,y\n" + "".join(f"{2 * t},{y}\n" for t, y in enumerate(COUNTS)))
    return path


@pytest.fixture
def scans(tmp_path):
    """A made-up log: a circle in a room of 8 m by 6 m, with an odometer in a frame of its own."""
    heading = 0.2 * np.arange(40)
    place = -1.5j * np.exp(1j * heading)
    beams = np.exp(1j * (heading[:, None] + np.radians(np.arange(180) - 90.0) + 1e-9))
    sides = (4, place.real, beams.real), (3, place.imag, beams.imag)
    ranges = np.minimum(*((half * np.sign(d) - at[:, None]) / d for half, at, d in sides))
    ranges[:, 15] = 81.83
    drifting = 1.1 * place * np.exp(1j) + 7
    poses = drifting.real, drifting.imag, heading + 1, place.real, place.imag, heading
    names = "time,odom_x,odom_y,odom_theta,ref_x,ref_y,ref_theta"
    header, path = names + "".join(f",r{i}" for i in range(180)), tmp_path / "scans.csv"
    table = np.column_stack([np.arange(40), *poses, ranges])
    np.savetxt(path, table, "%.4f", ",", header=header, comments="")
    return path


@pytest.fixture
def quarters(tmp_path):
    np.savetxt(tmp_path / "quarters.txt", economy.new_keynesian().simulate(6, seed=0)[1])


@pytest.fixture
def music(tmp_path):
    chorales = [[[48, 64, 67], [43, 62, 71], []]]
    sets = dict.fromkeys(("train", "valid", "test"), chorales)
    (tmp_path / "music.json").write_text(json.dumps(sets))


@pytest.fixture
def town(tmp_path):
    """Made-up weeks, of which one is missing, round the day on which a cohort starts school."""
    folder = tmp_path / "town"
    folder.mkdir()
    weeks = [f"{1950.66 + 7 * t / 365.25},{y}\n" for t, y in enumerate([43, 50, "", 61])]
    (folder / "cases.csv").write_text("time,cases\n" + "".join(weeks))
    (folder / "covariates.csv").write_text("time,pop,birthrate\n1950,3e6,4e4\n1951,4e6,5e4\n")
    return folder


@pytest.fixture
def months(tmp_path):
    """Made-up months in the layout of Dacca's files, of which one is missing."""
    folder = tmp_path / "months"
    folder.mkdir()
    rows = [f'"{t}",{1891 + (t + 1) / 12},{y}\n' for t, y in enumerate([2600, 950, "NA", 900])]
    (folder / "dacca.csv").write_text('"","time","cholera.deaths"\n' + "".join(rows))
    (folder / "covart.csv").write_text('"","."\n"1",1891\n"2",1892\n')
    names = ",".join(["trend", "dpopdt", "pop", *(f"seas_{i}" for i in range(1, 7))])
    rows = "-25,2e4,2.4e6,1,0,0,0,0,0", "-24,2e4,2.5e6,0,1,0,0,0,0"
    (folder / "covars.csv").write_text("\n".join([names, *rows]))
    return folder


SMALL = {
    "tracking": "--tracks 20",
    "paper": "--runs 2 --steps 2",
    "nile": "--particles 300",
    "robot": "logs",
    "learn_proposal": "--iterations 2 --tracks 4",
    "learn_nile": "--iterations 2",
    "learn_volatility": "--epochs 1 --days 150",
    "learn_robot": "logs --iterations 2",
    "distributed": "--iterations 2",
    "pyro_filter": "--iterations 2 --steps 5",
    "pyro_nile": "--samples 5",
    "blowflies": "counts.csv --particles 200",
    "measles": "town --particles 200",
    "cholera": "months --particles 50 --seconds 3",
    "laser": "scans.csv --particles 500",
    "economy": "quarters.txt --runs 5 --particles 50",
    "neuron": "spikes.csv --runs 2",
    "learn_twist": "--iterations 2 --steps 3",
    "chorales": "music.json --epochs 1 --width 8",
}


@pytest.fixture
def example(tmp_path, monkeypatch, capsys, logs, counts, scans, quarters, music, town, months):
    (tmp_path / "spikes.csv").write_text("1,3,0,,2,7")

    def run(name, arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_no_example_is_left_out():
    assert {path.stem for path in ROOT.glob("examples/*.py")} == set(SMALL)
    index = (ROOT / "examples" / "README.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\]\((\w+)\.py\)", index)) == set(SMALL)


@pytest.mark.filterwarnings("ignore:The (search|starts|standard errors|twist failed)")
@pytest.mark.parametrize("name", SMALL)
def test_example(name, example, tmp_path):
    output = example(name, SMALL[name])
    assert re.search(r"\d\.\d", output) and "nan" not in output
    assert plt.imread(tmp_path / f"{name}.png").std() > 0
    if name == "tracking" or name.startswith("learn"):
        folder = re.search(r"tensorboard --logdir (\S+)", output)[1]
        assert list((tmp_path / folder).glob("events.*"))
    if name in ("tracking", "robot"):
        pattern = r"RMSE +([\d.]+)" if name == "tracking" else r"([\d.]+) m\b"
        errors = [float(value) for value in re.findall(pattern, output)]
        assert errors[2] < errors[0] if name == "tracking" else errors[0] < errors[2] / 2
    if name == "laser":
        assert float(re.search(r"position RMSE ([\d.]+)", output)[1]) < 0.08
    with pytest.raises(SystemExit, match="0"):
        example(name, "--help")


@pytest.mark.parametrize(
    ("name", "data", "files"),
    [
        ("blowflies", "blowflies", "counts.csv"),
        ("cholera", "dacca", "months/*"),
        ("economy", "economy", "quarters.txt"),
        ("laser", "intel", "intel_*"),
        ("neuron", "thalamus", "spikes.csv"),
        ("chorales", "chorales", "music.json"),
    ],
)
def test_with_no_argument_the_data_is_downloaded_and_read(
    name, data, files, example, publish, laser_logs, tmp_path, monkeypatch
):
    def stop(*args, **kwargs):
        sys.exit("The data was read, and the filtering would start.")

    paths = sorted(tmp_path.glob(files))
    names = sorted(downloads.SETS[data][1])
    publish(data, {file: path.read_bytes() for file, path in zip(names, paths, strict=True)})
    monkeypatch.setattr(torchsr, "ParticleFilter", stop)
    with pytest.raises(SystemExit, match="The data was read"):
        example(name, "")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("robot", "Barcodes.dat.*asrl.utias"),
        ("learn_robot", "Barcodes.dat.*asrl.utias"),
        ("measles", "uk_measles.*cases.csv"),
    ],
)
def test_data_that_is_not_downloaded_is_asked_for(name, words, example, capsys):
    with pytest.raises(SystemExit, match="2"):
        example(name, "")
    assert re.search(f"does not download.*{words}", capsys.readouterr().err)


@pytest.mark.parametrize(
    "text",
    [
        "1,3,,0\n",
        "1\t3\tNA\t0",
        "A neuron;;;\n\nsep=;\n1;3;;0",
        "1\n3\nNA\n0",
        "spikes\n\n1\n\n3\n\nNA\n\n0\n\n",
        "t,spikes\n0,1\n1,3\n\n2,\n3,0",
    ],
)
def test_spikes_are_read_from_a_line_or_a_column(text, tmp_path):
    (path := tmp_path / "spikes").write_text(text)
    np.testing.assert_equal(neuron.read_spikes(path)[:, 0].numpy(), [1, 3, np.nan, 0])
    for wrong in ("51", "2.5", "x", "-1"):
        path.write_text(text.replace("3", wrong, 1))
        with pytest.raises(SystemExit, match="line"):
            neuron.read_spikes(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spikes\n\n1\n3\n", "line 2 is blank. Write NA"),
        ('1\n3\n""\n0\n', "line 3 is blank. Write NA"),
        ("ms,count\n0,3\n", "line 1: expected one number"),
        ("ms count\n0 3\n", "line 1: expected one number"),
    ],
)
def test_spikes_that_could_be_read_two_ways_are_refused(text, message, tmp_path):
    (path := tmp_path / "spikes").write_text(text)
    with pytest.raises(SystemExit, match=message):
        neuron.read_spikes(path)


def test_a_line_of_spikes_may_start_with_a_gap(tmp_path):
    (path := tmp_path / "spikes").write_text("\t3\t0")
    np.testing.assert_equal(neuron.read_spikes(path)[:, 0].numpy(), [np.nan, 3, 0])


def test_robot_logs_are_read_rightly(logs):
    log = mrclam.read_log(logs, 3)
    torch.testing.assert_close(log.odometry[1:], torch.full((99, 2), 0.072))
    assert log.pose[-1].tolist() == pytest.approx(
        [math.sin(5.94), 1 - math.cos(5.94), 5.94], abs=1e-4
    )
    assert log.sightings[0, :4].tolist() == pytest.approx([3, 0, math.sqrt(8), 0.75 * math.pi])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_robot_logs_as_other_editors_save_them(logs, encoding):
    expected = mrclam.read_log(logs, 3)
    for path in logs.iterdir():
        lines = ["# é", "", *path.read_text().splitlines()]
        path.write_bytes("\r\n".join(lines).encode(encoding))
    torch.testing.assert_close(mrclam.read_log(logs, 3), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read"),
        ("# nothing\n", "holds no data"),
        ("1 2 3\n1 2\n", "line 2: expected 3 numbers"),
        ("1 0,5 3\n", "line 1: the column 'forward_velocity' must hold a number"),
        ("1 nan 3\n", "line 1: the column 'forward_velocity' must hold a number"),
        ("1 0 0\n2 0 0\n", "must overlap in time"),
    ],
)
def test_a_bad_robot_log_is_named(logs, text, message):
    path = logs / "Robot3_Odometry.dat"
    path.unlink() if text is None else path.write_text(text)
    with pytest.raises(SystemExit, match=message) as caught:
        mrclam.read_log(logs, 3)
    assert str(path) in str(caught.value)


def swap_columns(path, a, b):
    table = np.loadtxt(path)
    table[:, [a, b]] = table[:, [b, a]]
    np.savetxt(path, table)


@pytest.mark.parametrize(
    ("name", "a", "b"),
    [
        ("Barcodes", 0, 1),
        ("Landmark_Groundtruth", 1, 2),
        ("Landmark_Groundtruth", 0, 3),
        ("Robot3_Odometry", 0, 1),
        ("Robot3_Measurement", 0, 1),
        ("Robot3_Measurement", 1, 2),
        ("Robot3_Measurement", 2, 3),
        ("Robot3_Groundtruth", 0, 1),
        ("Robot3_Groundtruth", 1, 2),
        ("Robot3_Groundtruth", 2, 3),
    ],
)
def test_swapped_columns_blame_their_own_file(logs, name, a, b):
    swap_columns(logs / f"{name}.dat", a, b)
    with pytest.raises(SystemExit) as caught:
        mrclam.read_log(logs, 3)
    assert re.findall(r"(\w+)\.dat", str(caught.value)) == [name]


def test_a_comment_may_give_the_columns_order(logs):
    expected = mrclam.read_log(logs, 3)
    (logs / "Barcodes.dat").write_text("# Barcode #   Subject #\n5 \t 1\n63 6\n81\t\t7\n7 8\n")
    torch.testing.assert_close(mrclam.read_log(logs, 3), expected)


def test_subjects_in_place_of_barcodes_warn(logs):
    path = logs / "Robot3_Measurement.dat"
    seen = np.loadtxt(path)
    seen[:, 1] = [{63: 6, 81: 7, 7: 8}.get(barcode, barcode) for barcode in seen[:, 1]]
    np.savetxt(path, seen)
    with pytest.warns(match="Measurement.dat: 67% of the barcodes .* subject numbers"):
        mrclam.read_log(logs, 3)


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("Day ,Y (adults)", "{0}.0, {1:e}", "utf-8-sig"),
        ("sep=;\nFlies, é\n\ny;note;day;", "{1},0;a, b;{0};\n;;;", "cp1252"),
        ("day\tnote\ty", "{0}\t\t{1}", "utf-16"),
        ('"day","y"', '"{0}","{1:,}"', "utf-8"),
        ("# counts\nday  y", " {0}   {1}", "utf-8"),
    ],
)
def test_counts_as_spreadsheets_save_them(counts, header, row, encoding):
    lines = [header, *(row.format(2 * t, y) for t, y in enumerate(COUNTS))]
    counts.write_bytes("\r".join(lines).encode(encoding))
    assert blowflies.read_counts(counts)[1].tolist() == COUNTS


@pytest.mark.parametrize("gap", ["", "NA", "#N/A", "NaN"])
def test_a_missing_count_is_a_gap(counts, gap):
    counts.write_text(counts.read_text().replace("1700", gap))
    assert blowflies.read_counts(counts)[1].isnan().nonzero().tolist() == [[9]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("day,y", "day,flies", "line 1: expected a header, with the columns y"),
        ("850", "about 850", "line 3: the column 'y' must hold a number, not 'about 850'"),
        ("850", "-850", "line 3: a count cannot be negative"),
        ("850", "", "line 3: the first 8 counts"),
        ("850", "inf", "line 3: y must be a whole number"),
        ("1200", "1,200", "line 4: expected 2 numbers"),
        ("2000", "2.000", "line 6: y must be a whole number"),
        ("18,1700\n", "", "line 11: each day must be 2 after"),
        ("20,1800", "20", "line 12: expected 2 numbers"),
        ("16,1300\n18,1700\n20,1800", "", "line 9: the model needs over 8"),
    ],
)
def test_a_bad_count_is_named(counts, old, new, message):
    counts.write_text(counts.read_text().replace(old, new))
    with pytest.raises(SystemExit, match=f"counts.csv, {message}"):
        blowflies.read_counts(counts)


def test_population_one_is_taken_from_pomps_four_sets(counts):
    others = "day;count;set\n40;7;1\n41;8;1\n"
    counts.write_text(others + "".join(f"{2 * t};{500 + t};4\n" for t in range(210)))
    days, y = blowflies.read_counts(counts)
    assert days.tolist() == list(range(0, 400, 2)) and y.tolist() == list(range(500, 700))
    counts.write_text(counts.read_text().replace(";501;", ";-501;"))
    with pytest.raises(SystemExit, match="line 5: a count cannot be negative"):
        blowflies.read_counts(counts)
    counts.write_text(others)
    with pytest.raises(SystemExit, match="no row of set 4"):
        blowflies.read_counts(counts)


def test_a_split_number_is_not_taken_for_an_unnamed_column(counts):
    counts.write_text(counts.read_text().replace("day,y", "day,y,").replace("1200", "1,200"))
    with pytest.raises(SystemExit, match="line 4: expected 2 numbers"):
        blowflies.read_counts(counts)


def test_the_blowflies_first_step_has_the_models_mean():
    x, _ = blowflies.Blowflies(torch.tensor(COUNTS[:8]).float()).simulate(1, 20_000)
    births, shape = 2 * 2.7319 * 900 * math.exp(-900 / 800.31), 2 / 0.76033**2
    assert_mean(x["adults"], births + 400 * (1 + 2 * 0.17377 / shape) ** -shape)
    assert x["earlier"][0, 0].tolist() == COUNTS[1:8]


def test_scans_are_read_rightly(scans):
    model, ranges, moves, poses = laser.read_problem(scans)
    ahead, left = 1.65 * math.sin(0.4), 1.65 * (1 - math.cos(0.4))
    np.testing.assert_allclose(moves[1:], [[ahead, left, 0.4]] * 19, atol=1e-3)
    assert ranges.isnan().any(0).nonzero().tolist() == [[1]]
    x = {"position": torch.stack([poses[0, :2], poses[0, :2] + 99]), "heading": poses[:1, 2:]}
    right, outside = model.observation(x, None)(ranges[0]) / 17
    assert right > 1.2 and outside == pytest.approx(math.log(0.05 / 40), abs=1e-3)

    scans.write_text(scans.read_text().replace(",", ";").replace(".", ","))
    torch.testing.assert_close(laser.read_problem(scans).poses, poses)
    scans.write_text(scans.read_text().replace("81,83", "-1,0", 1))
    with pytest.raises(SystemExit, match=r"scans\.csv, line 2: a range cannot be negative"):
        laser.read_problem(scans)


@pytest.fixture
def laser_logs(scans):
    """The same scans as the two published logs hold them, but with the last scan first."""
    table = np.loadtxt(scans, delimiter=",", skiprows=1)[::-1].tolist()
    for name, x in ("intel_gfs", 1), ("intel_corrected_log", 4):
        log = {r[0]: {"range": r[7:], "theta": r[x + 2], "x": r[x], "y": r[x + 1]} for r in table}
        scans.with_name(name).write_text(json.dumps({"map": log}))
    return scans.parent


@pytest.mark.parametrize("name", ["", "intel_gfs", "intel_corrected_log"])
def test_the_two_laser_logs_read_as_their_table(laser_logs, scans, name):
    np.testing.assert_equal(laser.read_scans(laser_logs / name), laser.read_scans(scans))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"map"', '"scans"', 'intel_gfs must be an object whose "map"'),
        ('"39.0"', '"last"', "scan last: a scan's key must be its time"),
        ('"39.0"', '"39.5"', "scan 39.5: .* differ in their times"),
        ('"39.0"', '"38.0"', "gives a key twice"),
        ('"39.0": {', '"39.0": {"range": []}, "40": {', "scan 39.0: expected an object with"),
        ("81.83, ", "", "scan 39.0: range must be a list of 180"),
        ("81.83", "true", "scan 39.0: a range must be a number, not true"),
        ("81.83", "3", "scan 39.0: .* differ in their ranges"),
        ('"x": ', '"x": NaN, "old": ', "scan 39.0: x must be a number, not NaN"),
    ],
)
def test_a_fault_in_a_laser_log_is_named(laser_logs, old, new, message):
    path = laser_logs / "intel_gfs"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(SystemExit, match=message):
        laser.read_scans(laser_logs)


def test_a_towns_days_have_their_covariates(town):
    times, counts, inputs = measles.read_town(town)
    population, births, term, entry = inputs.view(28, 4).double().numpy().T
    days = times[0] + np.arange(-7, 21) / 365.25 - 1950
    np.testing.assert_allclose([population, births], [3e6 + 1e6 * days, 4e4 + 1e4 * days], 1e-6)
    assert term.tolist() == (days * 365.25 >= 252).tolist()
    assert entry.sum() == 1 and abs(days[entry.argmax()] * 365 - 251) <= 0.5
    assert counts.isnan().tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("cases", "time,cases\n1950.5,3\n1950.6,4\n", "line 3: each time"),
        ("cases", "time,cases\n1950.5,-3\n", "line 2: a count cannot"),
        ("cases", "time,cases\n1950.001,3\n", "does not cover"),
        ("covariates", "time,pop,birthrate\n1951,3e6,4e4\n1950,3e6,4e4\n", "line 3: the times"),
        ("covariates", "time,pop,birthrate\n1950,0,4e4\n1951,3e6,4e4\n", "line 2: pop must"),
    ],
)
def test_a_fault_in_a_towns_files_is_named(town, name, text, message):
    (town / f"{name}.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        measles.read_town(town)


def test_each_substep_of_a_month_has_its_covariates(months):
    deaths, inputs = cholera.read_months(months)
    years = torch.arange(80) / 240
    expected = torch.stack([2e4 + 0 * years, 2.4e6 + 1e5 * years, years - 25, 1 - years, years], -1)
    torch.testing.assert_close(inputs.view(80, 9)[:, :5], expected)
    assert deaths.isnan().tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    "text", ['".",""\n1891,"1"\n1892,"2"', "\t.\n1\t1891\n2\t1892", ".\n1891,0\n1892,0"]
)
def test_row_names_may_come_last_or_before_a_tab_or_not_at_all(months, text):
    expected = cholera.read_months(months)[1]
    (months / "covart.csv").write_text(text)
    assert torch.equal(cholera.read_months(months)[1], expected)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("dacca", "time,cholera.deaths\n1891.083,3\n1891.25,4\n", "line 3: each time"),
        ("dacca", "time,cholera.deaths\n1891.0,3\n", "does not cover"),
        ("covart", '"","."\n"1",1891\n', "has 1 times"),
    ],
)
def test_a_fault_in_the_months_files_is_named(months, name, text, message):
    (months / f"{name}.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        cholera.read_months(months)


def test_measles_has_one_law_and_one_gradient_in_both_engines(town):
    _, counts, inputs = measles.read_town(town)
    found = []
    for is_compiled in (True, False):
        pf = torchsr.ParticleFilter(measles.Measles(), 300)
        pf.model.R0 = torch.nn.Parameter(torch.full((60, 1), 56.8))
        if is_compiled:
            pf.compile(strict=True)
        result = pf(counts[:, None].expand(60, -1, -1), inputs)
        (slope,) = torch.autograd.grad(result.log_likelihood.sum(), pf.model.R0)
        means = [result.mean[name][:, -1] for name in "SEIC"]
        found.append(torch.cat([result.log_likelihood[:, None], slope, *means], 1))
    assert_mean(found[0] - found[1], 0)
