import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.inputs.cluster_sample import load_responses
from pysurvdp.inputs.responses.answers import code_answers


def code(values, missing=(), categories=None):
    table = pd.DataFrame({"q": values})
    questions, codes = code_answers(table, ["q"], missing=missing, categories=categories, from_file=False)
    return questions.categories[0], codes[:, 0].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("arguments", "categories", "codes"),
    [
        ((["yes", " no", None, "", "dk"], "dk"), ("no", "yes"), [1, 0, -1, -1, -1]),
        (([10.0, 2.0, np.nan, 9.0], ["9"]), ("2", "10"), [1, 0, -1, -1]),
        ((["10", "2", "9"], 9), ("2", "10"), [1, 0, -1]),
        ((pd.array([True, False, None]),), ("False", "True"), [1, 0, -1]),
        ((["None", "Some"],), ("None", "Some"), [0, 1]),
        ((pd.Categorical(["a", "dk"], ["z", "dk", "a"]), "dk"), ("z", "a"), [1, -1]),
        (([1, 1], (), {"q": [3, 1.0, "2"]}), ("3", "1", "2"), [1, 1]),
    ],
)
def test_coding(arguments, categories, codes):
    assert code(*arguments) == (categories, codes)


@pytest.mark.parametrize(
    ("values", "missing", "message"),
    [
        (["yes", "no", "DK", "dk"], "dk", "'DK' counts as an answer"),
        (["yes", "no"], "dk", "nobody answered"),
        (["yes", "no", "n/a"], (), "'n/a' counts as an answer"),
        (["yes", "Yes", "no"], (), "kept apart"),
    ],
)
def test_doubtful_answers_warn(values, missing, message):
    with pytest.warns(sdp.DataWarning) as caught:
        code(values, missing)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("error")
def test_na_in_a_file_is_never_read_silently(tmp_path):
    path = tmp_path / "answers.csv"
    path.write_text("id,q\n1,None\n2,NA\n3,Some\n4,\n")

    def read(missing=(), categories=None):
        settings = {"area": [], "count": None, "complete_cases": False, "most": 9}
        return load_responses(path, ["q"], missing=missing, categories=categories, **settings).answers[:, 0]

    with pytest.warns(sdp.DataWarning, match="'NA' to 'q' is read as"):
        assert read().tolist() == [0, -1, 1, -1]
    assert read(missing="NA").tolist() == [0, -1, 1, -1]
    assert read(categories={"q": ["None", "Some", "NA"]}).tolist() == [0, 2, 1, -1]
