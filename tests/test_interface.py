"""What was released keeps working: names, signatures, flags and case-file keys."""

import json

import interface
import pytest

RELEASED = json.loads(interface.RECORD.read_text())


@pytest.fixture(scope="module")
def now():
    return interface.today()


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["a", "b=1", "d=3", "*c=2"], True),
        (["a=0", "b=1", "c=2"], True),
        (["b=1", "a", "*c=2"], False),
        (["a", "b=5", "*c=2"], False),
        (["a", "*b=1", "*c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_the_rule_for_signatures(new, accepted):
    assert interface.accepts_every_call(new, ["a", "b=1", "*c=2"]) == accepted


def test_all_that_was_released_still_works(now):
    assert not interface.broken(now, RELEASED)


@pytest.mark.parametrize("kind", RELEASED)
def test_all_that_is_public_is_on_record(now, kind):
    """A new name, argument, flag or key is a promise. To make it, run tests/interface.py."""
    assert now[kind] == RELEASED[kind]


def test_an_argument_that_is_added_later_is_protected_too(tmp_path):
    def release(*arguments):
        return {"python": {"solve": list(arguments)}, "flags": [], "case_keys": []}

    record = tmp_path / "interface.json"
    record.write_text(json.dumps(release("problem")))
    interface.update(record, release("problem", "*fields=False"))
    with pytest.raises(SystemExit, match="solve.*fields=False"):
        interface.update(record, release("problem"))
    assert json.loads(record.read_text()) == release("problem", "*fields=False")
