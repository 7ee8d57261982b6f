"""Codes for no answer, and value labels. All values are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.files.metadata import VARIABLE_LABELS
from pysurvdp.inputs.cluster_sample import load_responses
from pysurvdp.inputs.responses.apart import codes_apart
from tests.files.saved_forms import write
from tests.inputs.five_areas import SAMPLE, SIZES, lines, read, sizes_by

REFUSALS = {97: "Refused", 98: "Don't know", 99: "No answer"}
KEPT = SAMPLE.drop([7, 15, 23])


def coded(column, codes):
    sample = SAMPLE.astype({column: object if isinstance(codes[0], str) else float})
    sample.loc[[7, 15, 23], column] = codes
    return sample


def package(path, table, **labels):
    writer = getattr(pytest.importorskip("pyreadstat"), f"write_{path.suffix[1:]}")
    writer(table, str(path), **labels)
    return path


@pytest.mark.parametrize("name", ["s.dta", "s.sav"])
@pytest.mark.parametrize("scale", [{code: str(code) for code in range(11)}, {}, {2: "low", 8: "high"}])
def test_labelled_refusals(name, scale, tmp_path):
    path = package(tmp_path / name, coded("y", list(REFUSALS)), variable_value_labels={"y": scale | REFUSALS})
    assert re.search(r"97 = Refused.*missing=\[97, 98, 99\]", *read(sample=path)[1])
    for missing in ([97, 98, 99], ["97", "98.0", "99"], ["refused", "Don't know", 99]):
        survey, notes = read(sample=path, missing=missing)
        assert sorted(survey.values) == sorted(KEPT["y"]) and re.match("3 of the sample's 40 rows", *notes)
    assert "missing=[97, 98]" in read(sample=path, missing=99)[1][0]


@pytest.mark.parametrize("label", ["Weiß nicht", "NSP", "No contesta", "Not applicable", "Prefer not to say"])
def test_a_labelled_refusal_next_to_the_answers(label, tmp_path):
    labels = {"vote": {1: "yes", 2: "no", 3: label}}
    path = package(tmp_path / "s.sav", pd.DataFrame({"vote": [1, 2, 3, 1, 1]}), variable_value_labels=labels)
    with pytest.warns(sdp.DataWarning, match=r"missing=\[3\]"):
        assert len(sdp.direct("vote", path)) == 3
    with pytest.warns(sdp.DataWarning, match="empty in row 3"):
        shares = sdp.direct("vote", path, missing=3)
    assert dict(zip(shares["statistic"], shares["estimate"], strict=True)) == {
        "vote=yes": 0.75,
        "vote=no": 0.25,
    }

    def categories(data, missing=()):
        options = {"count": None, "categories": None, "complete_cases": False, "most": 9}
        with recording(silent=True) as notes:
            return load_responses(data, ["vote"], area=[], missing=missing, **options).questions.shape, len(
                notes
            )

    assert categories(path) == ((3,), 1)
    assert (
        categories(path, [3]) == categories(path, label) == categories(sdp.File(path, missing=3)) == ((2,), 0)
    )


def test_a_labelled_scale_gets_no_warning(tmp_path):
    labels = {"y": {2: "Not at all", 8: "Completely"} | REFUSALS, "sex": {1: "male", 2: "female"}}
    assert not read(sample=package(tmp_path / "s.dta", SAMPLE, variable_value_labels=labels))[1]


def test_all_nines(tmp_path):
    coded("income", [9_999_999] * 3).to_csv(path := tmp_path / "s.csv", index=False)
    assert "missing=[9999999] (--missing 9999999)" in read(formula="income", sample=path)[1][0]
    assert not read(formula="income", sample=path, missing=[])[1]
    for sample, missing in [
        (path, [9999999]),
        (sdp.File(path, missing=9999999), None),
        (pd.read_csv(path), "9999999"),
    ]:
        assert (
            read(formula="income", sample=sample, missing=missing)[0].values.mean() == KEPT["income"].mean()
        )
        with pytest.warns(sdp.DataWarning, match="is empty"):
            mean = sdp.direct("income", sample, missing=missing)["estimate"][0]
        assert mean == pytest.approx(KEPT["income"].mean())


RNG = np.random.default_rng(0)
ANSWERS = {
    "income": np.round(RNG.lognormal(10, 0.8, 500)),
    "income with zeros": np.round(RNG.lognormal(10, 0.8, 500)) * (RNG.random(500) < 0.8),
    "age": RNG.integers(18, 86, 500),
    "days": RNG.integers(0, 31, 500),
    "five points": RNG.integers(1, 6, 200),
    "seven points": RNG.integers(1, 8, 200),
    "eleven points": RNG.integers(0, 11, 40),
    "yes or no": RNG.integers(1, 3, 60),
    "zero or one": RNG.integers(0, 2, 60),
    "bmi": np.round(RNG.normal(27, 5, 300), 1),
    "change": np.round(RNG.normal(0, 5, 300), 1),
    "counts": RNG.poisson(3, 300),
    "three each way": RNG.integers(-3, 4, 200),
    "percent": RNG.integers(0, 100, 500),
    "height": np.round(RNG.normal(170, 9, 300)),
    "price": 100 * RNG.integers(1, 30, 500) - 1,
}


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("income", [9999999]),
        ("income", [9999998, 9999999]),
        ("income", [999999] * 3),
        ("income", [9999] * 60),
        ("income", [97, 98, 99]),
        ("height", [99]),
        ("income", [-9]),
        ("income", [-1, -2, -3]),
        ("income with zeros", [-1] * 5),
        ("income with zeros", [-8, -9]),
        ("age", [999]),
        ("age", [98, 99, 99]),
        ("age", [-1]),
        ("days", [77, 88, 88, 99]),
        ("five points", [9]),
        ("five points", [8, 9, 9]),
        ("five points", [-9]),
        ("five points", [-1] * 5),
        ("seven points", [9] * 8),
        ("eleven points", [97, 98, 99]),
        ("eleven points", [99]),
        ("eleven points", [88]),
        ("eleven points", [-9, -9]),
        ("eleven points", [-99]),
        ("yes or no", [7, 9]),
        ("zero or one", [9]),
        ("zero or one", [-9]),
        ("bmi", [99.9]),
        ("bmi", [9999]),
        ("bmi", [-9]),
        ("change", [-999]),
        ("change", [-99, 999]),
        ("counts", [99]),
    ],
)
def test_codes_that_stand_apart(name, codes):
    assert codes_apart(np.append(ANSWERS[name], codes).astype(float)) == sorted(set(codes))


@pytest.mark.parametrize("name", ANSWERS)
def test_ordinary_answers_have_no_codes(name):
    assert codes_apart(ANSWERS[name].astype(float)) == []


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.poisson(4, n),
        lambda rng, n: rng.negative_binomial(1, 0.2, n),
        lambda rng, n: np.round(rng.lognormal(3, 0.8, n)),
        lambda rng, n: np.round(rng.normal(70, 12, n)),
        lambda rng, n: np.round(rng.normal(6, 4, n)),
        lambda rng, n: np.round(rng.gamma(2, 20, n) - 10),
    ],
    ids=["Poisson", "geometric", "lognormal", "marks", "about six", "delays"],
)
def test_false_alarms_are_rare(draw):
    rng = np.random.default_rng(1)
    alarms = [bool(codes_apart(draw(rng, n).astype(float))) for n in (15, 40, 200) for _ in range(150)]
    assert np.mean(alarms) < 0.005


def test_codes_apply_to_the_response_alone():
    sample = coded("y", [99, 99, 99]).assign(w=99, area=lambda t: t["area"].replace("A", "99"))
    survey, _ = read({"99": 1300} | SIZES, sample=sample, weights="w", missing=[99])
    assert len(survey.values) == 37 and set(survey.design_weights) == {99}


@pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")
def test_a_comparison_with_the_samples_table_takes_the_codes():
    sample = coded("y", [99, 99, 99])
    fit = sdp.fit("y", sample, area="area", population=SIZES, model="bootstrap", draws=8, missing=99, rng=1)
    table = sdp.compare_direct(fit, data=sample, missing=99)
    assert table["direct_estimate"].tolist() == pytest.approx(KEPT.groupby("area")["y"].mean().tolist())
    assert table["n"].tolist() == table["direct_n"].tolist() == [7, 7, 7, 8, 8]


def test_codes_in_a_covariate_are_reported():
    sample = coded("income", [-9, -9, -9])
    assert re.search("Covariate 'income' of the sample has -9", *read(sample, "y ~ income", sample)[1])


def test_text_codes_among_numbers(tmp_path):
    content = "area;y\n" + "".join(f"A;{i},5\n" for i in range(20)) + "A;k. A.\nA;-9\nA; \n"
    survey, notes = read(sample=write(tmp_path / "s.csv", content), missing=["K. A.", -9])
    assert survey.values.mean() == 10 and len(notes) == 1
    assert read(sample=coded("y", ["refused", " ", ""]), missing="Refused")[0].values.sum() == KEPT["y"].sum()


@pytest.mark.parametrize("blank", ["", "  "])
@pytest.mark.parametrize("form", ["sav", "dta", "frame", "categorical"])
def test_blank_answers_are_missing_as_in_a_text_file(blank, form, tmp_path):
    table = pd.DataFrame(
        {"psu": [1, 1, 2, 2, 3, 3, 4, 4], "answer": [*["yes", "no", "yes", "yes", "no", "no"], blank, blank]}
    )
    table.to_csv(tmp_path / "s.csv", index=False)
    frames = {"frame": table, "categorical": table.astype({"answer": "category"})}
    source = frames[form] if form in frames else package(tmp_path / f"s.{form}", table)
    with pytest.warns(sdp.DataWarning, match="stay in the design"):
        found, expected = (
            sdp.direct("answer", data, clusters="psu") for data in (source, tmp_path / "s.csv")
        )
    pd.testing.assert_frame_equal(found, expected)
    assert found["sd"].tolist() == pytest.approx([np.sqrt(4 / 3 * 2 / 36)] * 2)


@pytest.mark.parametrize("missing", [{"y": 9}, [[9]], True, "97,98,99", "97:99"])
def test_bad_codes_are_refused(missing):
    with pytest.raises(sdp.SurveyError, match="missing"):
        read(missing=missing)


@pytest.mark.parametrize(
    ("in_sample", "in_population"),
    [("labels", "codes"), ("labels", "text"), ("codes", "labels"), ("labels", "labels")],
)
def test_a_covariates_codes_match_its_labels(in_sample, in_population, tmp_path):
    words = {1: "male", 2: "female"}
    cells = pd.read_csv(write(tmp_path / "p.csv", lines("{a},1,{h}\n{a},2,{n}", "area,sex,N")))

    def saved(table, form, name):
        if form == "labels":
            return package(tmp_path / name, table, variable_value_labels={"sex": words})
        return table if form == "codes" else table.assign(sex=table["sex"].map(words))

    sample = SAMPLE.assign(y=SAMPLE["sex"])
    survey, notes = read(saved(cells, in_population, "p.dta"), "y ~ sex", saved(sample, in_sample, "s.dta"))
    men, women = words if in_population == "codes" else words.values()
    assert sizes_by(survey, "sex") == {men: 8450, women: 16900} and not notes
    cell_sizes = np.bincount(survey.row_cell, survey.row_size)[survey.unit_cell]
    assert (cell_sizes == survey.sizes[survey.leaf] * survey.values / 3).all()


def test_labels_that_come_with_a_data_frame():
    sample = coded("y", [0, 1, 1]).assign(area=np.repeat(range(5), 8))
    labels = {"area": dict(enumerate(SIZES)), "y": {0: "Refused"}}
    sample.attrs = {"variable_value_labels": labels, "column_names_to_labels": {"y": "Rooms"}}
    survey, notes = read(sample=sample)
    assert sizes_by(survey) == SIZES and np.bincount(survey.leaf).tolist() == [8] * 5
    assert "0 = Refused" in notes[0] and survey.units.attrs[VARIABLE_LABELS] == {"y": "Rooms"}
