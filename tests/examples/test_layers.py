"""The examples of solvers as layers, at a small size."""

from examples import dictionary, learned_strengths, unmixing


def test_the_simplex_lowers_the_error_of_unmixing(tmp_path):
    constrained, free = unmixing.main(size=30, out=tmp_path / "unmixing.png")
    assert constrained < 0.7 * free


def test_a_learned_dictionary_fits_new_images_better(tmp_path):
    before, after = dictionary.main(steps=25, out=tmp_path / "dictionary.png")
    assert after < before / 2


def test_learned_strengths_beat_the_best_single_one_on_test_rows():
    single, learned = learned_strengths.main(steps=25)
    assert learned < 0.95 * single
