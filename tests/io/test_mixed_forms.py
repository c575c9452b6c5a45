"""One known log, in random mixes of the forms that loggers write. It is read right, or refused."""

import datetime

import numpy as np
import openpyxl
import pytest

import diffpcm as pcm
from diffpcm.io import read_log

pytestmark = pytest.mark.filterwarnings("ignore::diffpcm.io.LogWarning")
CELSIUS = np.round(np.array([60 - 1.375 * np.arange(30), 20.125 + 0.25 * np.arange(30)]), 3)
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%d-%b-%Y"]


def clock_columns(rng, pick):
    """Headings, units and cells of the time; the true seconds; and the options that would help."""
    kind = pick("elapsed", "stamp", "date and time", "with ms", "compact", "none")
    step = 0.25 if kind == "with ms" else pick(1, 30, 1800, 86400)
    seconds, pattern = step * np.arange(30.0), pick(*DATES)
    start = datetime.datetime(2011, *rng.integers(1, [13, 29]), 23, 59, 50)
    moments = [start + datetime.timedelta(seconds=t) for t in seconds]
    day = pick("%H:%M:%S", "%I:%M:%S  %p")
    remedies = {"date_format": pattern, "day_first": pattern.startswith("%d")}

    def cells(form):
        return [moment.strftime(form) for moment in moments]

    if kind == "elapsed":
        unit, length = pick(("s", 1), ("ms", 1e-3), ("min", 0.6))
        scale = 60 if unit == "min" else length
        return [("Time", unit, [f"{t / scale:.6f}" for t in seconds])], seconds, {}
    if kind == "none":
        return [], seconds, {"interval": step}
    if kind == "compact":
        return [("Stamp", "", cells("%Y%m%d-%H%M%S"))], seconds, {"date_format": "%Y%m%d-%H%M%S"}
    if kind == "date and time":
        return [("Date", "", cells(pattern)), ("Time", "", cells(day))], seconds, remedies
    columns = [("When", "", cells(f"{pattern} {day}"))]
    if kind == "with ms":
        columns.append(("ms", "", [str(moment.microsecond // 1000) for moment in moments]))
    return columns, seconds, remedies


def written(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    columns, seconds, remedies = clock_columns(rng, pick)
    separator, decimal = pick(
        (",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", "."), ("\t", " ")
    )
    if decimal == " " and columns and columns[0][1]:
        decimal = "."
    unit, names = (
        pick("°C", "°F", "K"),
        pick(("core", "skin"), ("T_Max", "T_Min"), ("Tank_Min", "TC 2")),
    )
    values = {"°C": CELSIUS, "°F": CELSIUS * 1.8 + 32, "K": CELSIUS + 273.15}[unit]
    columns = [
        (n, u, [c.replace(".", decimal) for c in cells] if u else cells) for n, u, cells in columns
    ]
    digits = pick(3, 4, 6)  # Three could be a group of thousands.
    columns += [
        (name, unit, [f"{v:.{digits}f}".replace(".", decimal) for v in own])
        for name, own in zip(names, values, strict=True)
    ]
    if pick(0, 1) and len(columns) > 2:
        columns.insert(0, ("Index", "", list(map(str, range(30)))))
    style = pick("brackets", "row", "labelled")
    if style == "brackets":
        head = [[f"{name} ({unit})" if unit else name for name, unit, _ in columns]]
    else:
        head = [[name for name, _, _ in columns], [unit for _, unit, _ in columns]]
        if style == "labelled" and not head[1][0]:
            head[1][0] = "Unit"
    rows = [list(row) for row in zip(*(cells for _, _, cells in columns), strict=True)]
    if pick(0, 1):
        rows[3].append("door opened")
    if pick(0, 0, 1) and "interval" not in remedies:
        rows[7], rows[8] = rows[8], rows[7]
    lines = [
        *pick([], ["# Saved: 2022-09-13"], ["Logger 4", ""]),
        *map(separator.join, head + rows),
        *pick([], ["End of data"]),
    ]
    remedies |= {"sort": True, "decimal": "space" if decimal == " " else decimal}
    return (
        "\n".join([*lines, ""]).encode(pick("utf-8", "utf-16", "cp1252")),
        names,
        seconds,
        remedies,
    )


@pytest.mark.parametrize("first", range(0, 600, 100))
@pytest.mark.slow
def test_read_right_or_refused_with_advice_that_works(tmp_path, first):
    path, at_once = tmp_path / "log.txt", 0
    for seed in range(first, first + 100):
        data, names, seconds, remedies = written(seed)
        path.write_bytes(data)
        options = {}
        while True:
            try:
                log = read_log(path, **options)
                break
            except pcm.InputError as error:
                advice = [key for key in remedies if key in str(error) and key not in options]
                assert advice, f"seed {seed}: {error}"
                options[advice[0]] = remedies[advice[0]]
        at_once += not options
        np.testing.assert_allclose(log.time, seconds, atol=1e-3, err_msg=f"seed {seed}")
        found = np.array([log[name] for name in names]) - 273.15
        np.testing.assert_allclose(found, CELSIUS, atol=1e-3, err_msg=f"seed {seed}")
    # A reader that asked about every file would never be wrong, and of no use.
    assert at_once > 20


def enthalpy(celsius):
    return 2000 * (celsius - 10) + 90e3 * (1 + np.tanh((celsius - 42) / 2))


def one_run(rng, mass, offset):
    """Minutes, °C and mW of a ramp between 10 and 70 °C, with holds and changes of rate."""
    turns = [10.0, *sorted(rng.choice(np.arange(16.0, 66), rng.integers(3), replace=False)), 70.0]
    turns = turns[:: rng.choice([1, -1])]
    times, levels = [0.0], turns[:1]
    for level in turns:
        if level != levels[-1]:
            times.append(times[-1] + abs(level - levels[-1]) / rng.choice([1, 2, 5]))
            levels.append(level)
        if rng.random() < 0.4:
            times.append(times[-1] + rng.uniform(3, 10))
            levels.append(level)
    minutes = np.linspace(0, times[-1], rng.choice([1500, 4000]))
    celsius = np.interp(minutes, times, levels)
    flow = 1e3 * mass * np.gradient(enthalpy(celsius), 60 * minutes)
    noise = rng.normal(0, [[0.003], [2e-4]], (2, len(flow)))
    return np.array([minutes, celsius, rng.choice([1, -1]) * flow + offset]) + [0 * flow, *noise]


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_a_scan_comes_back_or_is_refused_with_advice_that_works(tmp_path, first):
    path, names = tmp_path / "scan.csv", ["Time (min)", "Temperature (°C)", "Heat Flow (mW)"]
    for seed in range(first, first + 40):
        rng = np.random.default_rng(seed)
        run = one_run(rng, 8e-6, rng.choice([0, 0, 15, -15]))
        remedies, layout = {"specific_heat": 2000}, rng.choice(["alone", "beside", "after"])
        other = run * [[1], [1], [0.5]]
        if layout == "beside":
            run, remedies["column"] = np.vstack([other + [[0], [7], [0]], run]), "Heat Flow (mW) #2"
        elif layout == "after":
            run, remedies["segment"] = np.hstack([other, run]), 3
        header = ",".join(names * (len(run) // 3))
        np.savetxt(path, run.T, "%.5f", ",", header=header, comments="", encoding="utf-8")
        options = {"mass": 8e-6}
        while True:
            try:
                kelvin, joules = pcm.io.read_dsc(path, **options)
                break
            except pcm.InputError as error:
                advice = [key for key in remedies if key in str(error) and key not in options]
                assert advice, f"seed {seed}: {error}"
                options[advice[0]] = remedies[advice[0]]
        true = enthalpy(kelvin - 273.15) - enthalpy(kelvin[0] - 273.15)
        np.testing.assert_allclose(joules, true, atol=0.02 * 300e3, err_msg=f"seed {seed}")
        assert np.ptp(kelvin) == pytest.approx(60, abs=0.2), f"seed {seed}"


def test_any_table_can_be_described(tmp_path):
    path = tmp_path / "log.txt"
    path.write_text("a;b\nK;V\n1;2\n3;4\n300.5;1.5\n301.5;2.5\n")
    log = read_log(path, heading_row=1, units_row=2, data_row=5, interval=2.0, units={"b": "degC"})
    np.testing.assert_allclose(
        [log.time, log["a"], log["b"]], [[0, 2], [300.5, 301.5], [274.65, 275.65]]
    )


def test_a_column_with_both_decimal_marks(tmp_path):
    path = tmp_path / "log.txt"
    path.write_text("t (s);T (°C)\n0;3.0\n1;2,875\n2;2,75\n3;2.625\n", encoding="utf-8")
    np.testing.assert_allclose(read_log(path)["T"] - 273.15, [3, 2.875, 2.75, 2.625])
    book = openpyxl.Workbook()
    for row in [("t (s)", "T (°C)"), (0, 3), (0.5, "2,875"), (1, "2,75"), (1.5, 2.625)]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    found = read_log(tmp_path / "log.xlsx")["T"]
    np.testing.assert_allclose(found - 273.15, [3, 2.875, 2.75, 2.625])
