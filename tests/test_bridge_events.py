import pytest

from pysurvdp.bridge.events import _event_of_first_release, read_estimands, write_events
from pysurvdp.inputs.responses.answers import Questions
from pysurvdp.results.estimates.predicted import predicted_of
from pysurvdp.results.fits.fitted import fitted_of
from tests.results.small_fits import predict, small_fit


@pytest.mark.parametrize("kind", ["one_level", "categorical"])
def test_estimands_come_back_from_r_with_or_without_their_events(kind):
    predicted = predicted_of(predict(small_fit(kind)))
    expected = [(each.title, each.event, each.is_share) for each in predicted.estimands]
    for events in (write_events(predicted.estimands), None):
        found = read_estimands(fitted_of(small_fit(kind)), predicted.names, events)
        assert [(each.title, each.event, each.is_share) for each in found] == expected


def test_events_whose_answers_hold_the_separators():
    questions = Questions(("a", "b=c"), (("yes", "yes, often", "x|y"), ("1", "1|2", "(")))
    for event in ({"a": "yes, often"}, {"a": ["yes", "x|y"], "b=c": "1|2"}, {"b=c": ["1", "("]}):
        name, allowed = questions.read_event(event)
        assert _event_of_first_release(questions, name) == allowed
