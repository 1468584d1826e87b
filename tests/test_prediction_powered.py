import pickle
import warnings
from itertools import product

import label_designs
import labels as benchmark
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sktse import (
    CrossFit,
    DataWarning,
    ExclusionWarning,
    LabelWarning,
    MEstimator,
    PredictionPowered,
    Probit,
    SimulatedTwoStage,
)
from sktse.plots import IntervalDisplay

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")
GUESS = {"predictions": {"x": "guess"}}


def table(seed=0, n=3000, count=300, grouped=True):
    """The guess leans on y's error, and the effects go with x. A group may share its effect."""
    rng = np.random.default_rng(seed)
    w, e, g = *rng.normal(size=(2, n)), rng.integers(n // 15, size=n)
    effect = rng.normal(size=n)[g if grouped else ...]
    x = 1.0 * (w / 2 + effect / 2 + rng.normal(size=n) > 0)
    guess = 1.0 * (3 * x + 0.7 * e + rng.normal(size=n) > 1.3)
    y = x + w + x * w / 2 + effect + e
    known = rng.permutation(n) < count
    return pd.DataFrame(
        {"x": np.where(known, x, np.nan), "guess": guess, "w": w, "g": g, "full": x, "y": y}
    ).assign(y_guess=0.7 * y + x / 2 + rng.normal(size=n) / 2, some_y=np.where(known, y, np.nan))


DATA = table()
X, Y = DATA[["x", "guess", "w"]], DATA["y"]


def assert_near(model, expected):
    assert (np.abs(model.debiased_coef_ - expected) < 3.5 * model.stderr_).all()
    assert (model.effective_labels_ >= DATA["x"].count()).all()


def assert_standard_normal(scores):
    assert (np.abs(np.mean(scores, axis=0)) < 0.1 + 3 / len(scores) ** 0.5).all()
    assert (np.abs(np.std(scores, axis=0) - 1) < 0.05 + 3 / (2 * len(scores)) ** 0.5).all()


def test_its_three_estimates_against_statsmodels():
    model, known = PredictionPowered(**GUESS).fit(X, Y), DATA["x"].notna()

    def line(column, rows):
        return sm.OLS(Y[rows], DATA.loc[rows, [column, "w"]].assign(one=1)).fit(cov_type="HC2")

    own, naive, proxy = line("x", known), line("guess", Y.notna()), line("guess", known)
    assert_allclose(model.coef_, naive.params[:2])
    assert_allclose(model.labels_only_coef_, own.params[:2])
    assert_allclose(model.effective_labels_, 300 * (own.bse[:2] / model.stderr_) ** 2, rtol=0.01)
    weights = (model.debiased_coef_ - own.params[:2].to_numpy()) / (
        naive.params.to_numpy() - proxy.params.to_numpy()
    )[:2]
    assert ((weights > 0.3) & (weights < 1.1)).all()


def test_with_every_row_labelled_it_is_the_plain_regression():
    model = PredictionPowered(**GUESS).fit(X.assign(x=DATA["full"]), Y)
    theirs = sm.OLS(Y, DATA[["full", "w"]].assign(one=1)).fit(cov_type="HC2")
    assert_allclose(model.debiased_coef_, theirs.params[:2])
    assert_allclose(model.stderr_, theirs.bse[:2], rtol=1e-3)


@pytest.mark.parametrize("count", [30, pytest.param(1000, marks=pytest.mark.slow)])
def test_politeness_covers_with_fifty_labels(shared_file, count):
    """In each task and scheme; and pooled, since 30 samples cannot show a narrow interval."""
    path = shared_file("politeness.csv")
    coverages = []
    for task, scheme in product(benchmark.TASKS, ["at random", "by y", "useless"]):
        covers, _, width, alone, *_ = np.array(
            [benchmark.replicate(path, task, 50, scheme, seed) for seed in range(count)]
        ).T
        assert covers.mean() >= 0.945 - 3 * (0.05 * 0.95 / count) ** 0.5, (task, scheme)
        assert np.nanmax(width / alone) <= 1.02, (task, scheme)
        coverages.append(covers.mean())
    # The schemes share their seeds, so only the tasks count as more samples.
    assert np.mean(coverages) >= 0.945 - 3 * (0.05 * 0.95 / count / len(benchmark.TASKS)) ** 0.5


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_hard_labels_cover_or_warn(count):
    """In each design; and pooled, since 40 samples cannot show a narrow interval."""
    misses = {}
    for design in label_designs.DESIGNS:
        covers, warned, _ = np.array([benchmark.hard_replicate(design, s) for s in range(count)]).T
        assert not np.isnan(warned).any(), design.__name__
        assert design is not label_designs.whole_clusters_but_one_row or warned.mean() < 0.2
        misses[design.__name__] = (covers == 0) & (warned == 0)
    misses["pooled"] = np.concatenate(list(misses.values()))
    for name, missed in misses.items():
        assert missed.mean() <= 0.06 + 3 * (0.06 * 0.94 / len(missed)) ** 0.5, name


BOTH = {"y_prediction": "y_guess", **GUESS}
SETTINGS = {
    "both": (BOTH, ["x", "guess", "w", "y_guess"], "some_y"),
    "both, clusters": ({"clusters": "g", **BOTH}, ["x", "guess", "w", "y_guess", "g"], "some_y"),
    "clusters": ({"clusters": "g", **GUESS}, ["x", "guess", "w", "g"], "y"),
    "absorbed, x": ({"absorb": "g", **GUESS}, ["x", "guess", "w", "g"], "y"),
    "absorbed, y": (
        {"absorb": "g", "y_prediction": "y_guess"},
        ["full", "w", "g", "y_guess"],
        "some_y",
    ),
}


@pytest.mark.parametrize("count", [50, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SETTINGS)
def test_errors_match_their_standard_errors(name, count):
    settings, columns, y = SETTINGS[name]

    def lines(data):
        part = data[["full", "w", "y"]]
        part = part - part.groupby(data["g"]).transform("mean") if "absorb" in settings else part
        return LinearRegression().fit(part[["full", "w"]], part["y"]).coef_

    grouped = "g" in columns  # undeclared groups would break even a regression on the true columns
    truth, scores = lines(table(count, 600_000, grouped=grouped)), []
    for data in (table(seed, 1500, 200, grouped) for seed in range(count)):
        with warnings.catch_warnings(action="ignore", category=LabelWarning):
            model = PredictionPowered(n_draws=2, **settings).fit(data[columns], data[y])
        scores.append((model.debiased_coef_ - truth) / model.stderr_)
    assert_standard_normal(scores)


def test_levels_need_no_labelled_row():
    data = DATA.assign(g=np.arange(3000) // 2)
    model = PredictionPowered(y_prediction="y_guess", absorb="g")
    model.fit(data[["full", "w", "g", "y_guess"]], data["some_y"])
    part = data[["full", "w", "y"]] - data.groupby("g")[["full", "w", "y"]].transform("mean")
    assert_near(model, LinearRegression().fit(part[["full", "w"]], part["y"]).coef_)
    assert list(model.summary().to_frame().index) == ["full", "w"]


def test_weights():
    weights = np.exp(DATA["w"] / 2)
    model = PredictionPowered(**GUESS).fit(X, Y, weights)
    assert_near(model, LinearRegression().fit(DATA[["full", "w"]], Y, weights).coef_)
    named = PredictionPowered(**GUESS).fit(X.assign(k=7 * weights), Y, "k")
    assert_allclose(named.conf_int_, model.conf_int_)


def squares(theta, X, y):
    return -((y - theta["level"] - theta["x"] * X["x"] - theta["w"] * X["w"]) ** 2)


def test_every_second_stage():
    own = PredictionPowered(MEstimator(squares, {"x": 0, "w": 0, "level": 0}), **GUESS).fit(X, Y)
    plain = PredictionPowered(**GUESS).fit(X, Y)
    assert_allclose(own.conf_int_[:2], plain.conf_int_, atol=0.01)
    design, binary, counts = DATA[["full", "w"]].assign(one=1), Y > 1, np.floor(np.exp(Y / 4))
    for stage, theirs, y in (
        (LogisticRegression(C=np.inf), sm.Logit, binary),
        (Probit(), sm.Probit, binary),
        (PoissonRegressor(alpha=0), sm.Poisson, counts),
    ):
        assert_near(
            PredictionPowered(stage, **GUESS).fit(X, y), theirs(y, design).fit(disp=0).params[:2]
        )


def test_a_binary_outcome_of_words_predicted_by_a_probability():
    y = pd.Series(np.where(Y > 1, "yes", "no")).where(DATA["x"].notna())
    frame = DATA[["w"]].assign(chance=special.expit(2 * DATA["y_guess"] - 2))
    model = PredictionPowered(LogisticRegression(C=np.inf), y_prediction="chance").fit(frame, y)
    assert_near(model, sm.Logit(Y > 1, DATA[["w"]].assign(one=1)).fit(disp=0).params.iloc[0])
    assert "1 is 'yes'" in str(model.summary())


def test_several_classes_as_a_regressor_and_as_shares():
    def classes(values):
        return pd.cut(values, [-99, -0.5, 1.5, 99], labels=["low", "mid", "top"]).astype(object)

    full, guess = classes(Y), classes(DATA["y_guess"])
    frame = pd.DataFrame({"kind": full.where(DATA["x"].notna()), "guess": guess})
    model = PredictionPowered(predictions={"kind": "guess"}).fit(frame, DATA["w"])
    assert list(model.coef_names_) == ["kind_mid", "kind_top"]
    means = DATA["w"].groupby(full).mean().to_numpy()
    assert_near(model, means[1:] - means[0])
    frame.loc[:9, "guess"] = "I cannot say"
    with pytest.warns(DataWarning, match="no value or class of 'y' in 10 row"):
        shares = PredictionPowered(y_prediction="guess").fit(frame[["guess"]], frame["kind"])
    assert_near(shares, full.value_counts(normalize=True).sort_index())


def test_learners_read_raw_text():
    words = np.where(DATA["guess"] > 0, "thank you kindly", "do it now")
    frame = DATA[["x", "w"]].assign(text=[f"{text} item{i}" for i, text in enumerate(words)])
    reader = make_pipeline(TfidfVectorizer(), LogisticRegression())
    expected = LinearRegression().fit(DATA[["full", "w"]], Y).coef_
    trained = clone(reader).fit(words[:50], DATA["guess"][:50])
    for learner in (reader, CrossFit(reader, 3), FrozenEstimator(trained)):
        model = PredictionPowered(predictions={"x": learner}, random_state=0).fit(frame, Y)
        assert_near(model, expected)
        assert model.effective_labels_[0] > 400
    assert not hasattr(reader[-1], "coef_")
    mean = PredictionPowered(y_prediction=LinearRegression(), features="y_guess", random_state=0)
    assert_near(mean.fit(DATA[["y_guess"]], DATA["some_y"]), Y.mean())


WORDS = np.where(DATA["guess"] > 0, "thank you kindly", "do it now")
TOWNS = DATA[["x", "w"]].assign(town=[f"Little Town {g % 70}" for g in DATA["g"]])
READER = make_pipeline(TfidfVectorizer(), LogisticRegression())


def learned(learner, frame, y=Y, **settings):
    return PredictionPowered(predictions={"x": learner}, random_state=0, **settings).fit(frame, y)


@pytest.mark.filterwarnings("ignore::sktse.LabelWarning")
def test_a_category_of_many_names_stays_a_regressor():
    found = learned(LogisticRegression(), TOWNS)
    expected = learned(LogisticRegression(), TOWNS, features=[])
    assert sum(name.startswith("town") for name in found.coef_names_) > 60
    assert_allclose(found.conf_int_, expected.conf_int_)


def test_a_vectorisers_column_is_a_feature_however_few_its_values():
    frame = DATA[["x", "w"]].assign(text=WORDS, side=np.where(DATA["g"] % 2, "far end", "near"))
    picker = make_column_transformer((TfidfVectorizer(), "text"))
    with pytest.warns(DataWarning, match="'text' is taken as text.*features"):
        found = learned(make_pipeline(picker, LogisticRegression()), frame)
    assert list(found.coef_names_) == ["x", "w", "side_near"]
    with pytest.warns(DataWarning, match="'text' is taken as text.*features"):
        assert list(learned(READER, frame.drop(columns="side")).coef_names_) == ["x", "w"]
    learned(READER, frame.assign(y=Y), None, formula="y ~ x + w + side")
    learned(READER, frame[["x", "w"]].assign(text=[f"{t} no{i}" for i, t in enumerate(WORDS)]))


@pytest.mark.parametrize("formula", [None, "y ~ x + w"])
def test_repeated_texts_that_mostly_have_no_label(formula):
    frame = DATA[["x", "w"]].assign(text=[f"{t} no{i % 200}" for i, t in enumerate(WORDS)])
    frame, y = (frame.assign(y=Y), None) if formula else (frame, Y)
    embedding = FunctionTransformer(lambda X: X[["text"]].map(lambda text: float("you" in text)))
    learner = make_pipeline(embedding, LogisticRegression())
    expected = learned(learner, frame, y, formula=formula, features="text")
    with pytest.warns(DataWarning, match="'text' is taken as text.*features"):
        assert_allclose(learned(learner, frame, y, formula=formula).conf_int_, expected.conf_int_)


def test_repeated_texts_beside_a_labelled_outcome():
    frame = DATA[["w"]].assign(text=[f"{t} no{i % 200}" for i, t in enumerate(WORDS)])
    embedding = FunctionTransformer(lambda X: X[["text"]].map(lambda text: float("you" in text)))
    model = PredictionPowered(y_prediction=make_pipeline(embedding, LogisticRegression()))
    with pytest.warns(DataWarning, match="'text' is taken as text.*features"):
        assert list(model.fit(frame, DATA["x"]).coef_names_) == ["w"]


def test_a_choice_of_text_column_is_said_aloud():
    text = [f"{words} item{i}" for i, words in enumerate(WORDS)]
    frame = DATA[["x", "w"]].assign(side=np.where(DATA["g"] % 2, "far end", "near"), text=text)
    embedding = FunctionTransformer(lambda X: X[["text"]].map(lambda text: float("you" in text)))
    for learner in (READER, make_pipeline(embedding, LogisticRegression())):
        expected = learned(learner, frame, features="text")
        with pytest.warns(DataWarning, match="'text' is taken as text.*features"):
            assert_allclose(learned(learner, frame).conf_int_, expected.conf_int_)


def on_dask(frame):
    return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)


@pytest.mark.parametrize("container", [pd.DataFrame, on_dask])
@pytest.mark.parametrize("code", [99, -1, 2, -999])
def test_a_code_for_unlabelled_rows(container, code):
    frame = container(DATA.assign(x=DATA["x"].fillna(code)))
    with pytest.raises(ValueError, match=f"'x' is {code} in most rows"):
        PredictionPowered(**GUESS).fit(frame[["x", "guess", "w"]], frame["y"])
    with pytest.raises(ValueError, match=f"'y' is {code} in most rows"):
        PredictionPowered(y_prediction="guess").fit(frame[["guess"]], frame["x"])
    frame = container(DATA.assign(x=DATA["full"].mask(DATA.index % 5 == 0, code)))
    with pytest.warns(LabelWarning, match=f"'x' is {code} in 600 rows"):
        PredictionPowered(**GUESS).fit(frame[["x", "guess", "w"]], frame["y"])


@pytest.mark.parametrize("codes", [(98, 99), (-9, -8), (-2, -1), (-1, 99), (97, 98, 99), (99, 999)])
def test_several_codes_for_unlabelled_rows(codes):
    spelt = " or ".join(map(str, codes))
    marks = pd.Series(np.resize(codes, len(X)))
    with pytest.raises(ValueError, match=f"'x' is {spelt} in most rows"):
        PredictionPowered(**GUESS).fit(X.assign(x=X["x"].fillna(marks)), Y)


def test_a_rare_code_does_not_hide_another():
    x = X["x"].copy()
    x[x.dropna().index[:23]] = [98] * 20 + [99] * 3
    with pytest.warns(LabelWarning, match="'x' is 98 or 99 in 23 rows"):
        PredictionPowered(**GUESS).fit(X.assign(x=x), Y)


@pytest.mark.parametrize("source", [0, LinearRegression()])
@pytest.mark.parametrize(
    ("kind", "codes"), [("score", [99]), ("score", [50]), ("score", [98, 99]), ("income", [99999])]
)
def test_a_code_within_the_labels_range(kind, codes, source):
    rng = np.random.default_rng(0)
    true = rng.integers(101, size=1500) if kind == "score" else rng.lognormal(10, 0.7, 1500)
    guess = true * rng.lognormal(0, 0.2, 1500)
    y = np.where(rng.random(1500) < 0.2, true, rng.choice(codes, 1500))
    model = PredictionPowered(y_prediction=source, features=0 if source else None, random_state=0)
    with pytest.raises(ValueError, match=f"{codes[-1]} in most rows"):
        model.fit(guess[:, None], y)


def test_a_code_before_a_learner_or_among_classes():
    with pytest.raises(ValueError, match="'x' is 99 in most rows"):
        learned(LinearRegression(), X.fillna(99), features="guess")
    words = X.assign(**{name: X[name].map({0: "no", 1: "yes"}) for name in ("x", "guess")})
    with pytest.raises(ValueError, match="'x' is 'unread' in most rows"):
        PredictionPowered(**GUESS).fit(words.fillna("unread"), Y)
    marks = pd.Series(np.resize(["skipped", "unread"], len(X)))
    with pytest.raises(ValueError, match="'x' is 'skipped' or 'unread' in most rows"):
        PredictionPowered(**GUESS).fit(words.assign(x=words["x"].fillna(marks)), Y)


def sound_labels(rng, n=1500):
    """Pairs of a label and its prediction, in which an extreme value is common and real."""
    signal, noise = rng.normal(size=(2, n))
    latent = signal + noise
    rating = np.clip(np.round(4.6 + latent), 1, 5)
    stance = np.digitize(latent, [0.5, 1.5]) - 1.0
    yield rating, 3 + 0.1 * signal
    yield rating, rng.random(n)
    yield rating, -signal
    yield stance, 1 / (1 + np.exp(-signal))
    yield np.where(latent > 0.8, 1.0, -1.0), 1 / (1 + np.exp(-signal))
    yield rng.poisson(np.exp(signal - 1)) * 1.0, np.exp(signal - 1)
    yield np.where(latent > 0.5, 100 + rng.normal(size=n), 0), 50 + 5 * signal
    yield np.minimum(latent, -0.3), signal / 10
    likert = np.digitize(latent, [-2.2, -1.3, 1.3, 2.2]) + 1.0
    hours = np.where(np.abs(latent) < 1.3, 40, np.round(40 + 8 * latent))
    yield likert, signal
    yield hours, hours + 5 * rng.normal(size=n)


@pytest.mark.parametrize("share", [0.2, 1])
def test_sound_labels_are_no_codes(share):
    for rng in map(np.random.default_rng, range(3)):
        for true, guess in sound_labels(rng):
            y = np.where(rng.random(len(true)) < share, true, np.nan)
            model = PredictionPowered(y_prediction=0).fit(guess[:, None], y)
            assert abs(model.debiased_coef_[0] - true.mean()) < 4 * model.stderr_[0]


def test_a_formula_rebuilds_its_terms():
    model = PredictionPowered(formula="y ~ x*w", **GUESS).fit(DATA)
    frame = X.assign(xw=X["x"] * X["w"], guess_w=X["guess"] * X["w"])
    by_hand = PredictionPowered(predictions={"x": "guess", "xw": "guess_w"}).fit(frame, Y)
    assert list(model.coef_names_) == ["x", "x:w", "w"]
    assert_allclose(model.conf_int_, by_hand.conf_int_)
    absorbed = PredictionPowered(formula="some_y ~ w | g", y_prediction="y_guess").fit(DATA)
    by_roles = PredictionPowered(y_prediction="y_guess", absorb="g")
    assert_allclose(
        absorbed.conf_int_, by_roles.fit(DATA[["w", "g", "y_guess"]], DATA["some_y"]).conf_int_
    )


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ x", ["x"]),
        ("x ~ 1", ["intercept"]),
        ("y ~ scale(x) + center(w)", ["scale(x)", "center(w)"]),
        ("y ~ C(x) + w | C(g)", ["C(x)[T.1.0]", "w"]),
    ],
)
def test_formulas_with_a_probability_as_the_prediction(formula, names):
    data = DATA.assign(guess=0.1 + 0.3 * DATA["guess"])
    model = PredictionPowered(formula=formula, **GUESS).fit(data)
    assert list(model.coef_names_) == names
    assert model.effective_labels_[0] > 400


def test_predictions_that_give_no_estimate_leave_the_labels():
    with pytest.warns(LabelWarning, match="labels are used alone"):
        model = PredictionPowered(**GUESS).fit(X.assign(guess=1.0), Y)
    assert_allclose(model.conf_int_, model.labels_only_conf_int_)
    assert np.isnan(model.coef_).all()


def test_an_indicator_that_no_labelled_row_has_is_left_out():
    with pytest.warns(LabelWarning, match="effect of 'k', so it is left out"):
        model = PredictionPowered(**GUESS).fit(X.assign(k=X["x"].isna() & (X.index < 9)), Y)
    assert_allclose(model.conf_int_, PredictionPowered(**GUESS).fit(X, Y).conf_int_)


def test_labelling_that_is_not_at_random():
    chance = np.where(Y > 1, 0.3, 0.05)
    frame = X.assign(x=DATA["full"].where(np.random.default_rng(0).uniform(size=3000) < chance))
    with pytest.warns(LabelWarning, match="unlike a random sample.*labelling_probability"):
        PredictionPowered(**GUESS).fit(frame, Y)
    model = PredictionPowered(labelling_probability="p", **GUESS).fit(frame.assign(p=chance), Y)
    assert_near(model, LinearRegression().fit(DATA[["full", "w"]], Y).coef_)


def test_warnings_of_few_labels_and_of_a_groups_outcome():
    with pytest.warns(LabelWarning, match="equal all 70 labels.*copied"):
        exact = PredictionPowered(**GUESS).fit(X.assign(guess=DATA["full"], x=X["x"][:600]), Y)
    assert exact.effective_labels_[0] < 1000
    rare = 1.0 * (DATA["w"] > 2.2)
    with pytest.warns(LabelWarning, match=r"Only \d of the 300 labels of 'y'"):
        PredictionPowered(y_prediction="w").fit(DATA[["w"]], rare.where(DATA["x"].notna()))
    with pytest.warns(LabelWarning, match="constant within clusters, and 'x' is not"):
        PredictionPowered(clusters="g", **GUESS).fit(
            X.assign(g=DATA["g"]), Y.groupby(DATA["g"]).transform("mean")
        )


def test_the_advised_labels_give_the_width():
    widths = []
    for seed in range(8):
        pilot, more = (table(seed, 20_000, 300),) * 2
        count = PredictionPowered(**GUESS).fit(pilot[X.columns], pilot["y"]).labels_needed(0.25)
        more = table(seed, 20_000, count)
        widths.append(
            np.ptp(PredictionPowered(**GUESS).fit(more[X.columns], more["y"]).conf_int_[0])
        )
    assert_allclose(np.median(widths), 0.25, rtol=0.1)
    with pytest.raises(ValueError, match="Labelling all 3,000 rows would give 'w' a width"):
        PredictionPowered(**GUESS).fit(X, Y).labels_needed(0.01, "w")


def test_results_survive_a_pickle():
    before = X.copy()
    model = PredictionPowered(random_state=0, **GUESS).fit(X, Y)
    stored = pickle.dumps(model)
    restored, frame = pickle.loads(stored), model.summary().to_frame()
    assert b"sktse._" not in stored
    assert str(restored.summary()) == str(model.summary())
    assert restored.labels_needed(0.4) == model.labels_needed(0.4)
    assert_allclose(frame["labels_only"][:2], model.labels_only_coef_)
    assert "Naive & Labels only & Combined" in model.summary().to_latex()
    assert_allclose(model.wald_test("x").pvalue, model.pvalues_[0])
    assert_allclose(model.function_conf_int(lambda b: b["x"]), model.conf_int_[0], atol=0.04)
    assert_allclose(IntervalDisplay.from_estimator(model).frame["coef"][:2], model.coef_)
    pd.testing.assert_frame_equal(X, before)


@pytest.mark.parametrize(
    ("settings", "frame", "message"),
    [
        ({}, X, "Nothing is predicted"),
        ({"predictions": "guess"}, X, "predictions must map"),
        ({"predictions": {"x": "gues"}}, X, "predictions names the column 'gues'.*'guess'"),
        ({"predictions": {"x": X["guess"]}}, X, "one column's name"),
        (GUESS, X.assign(xw=X["x"] * X["w"]), "NaN. in 'xw'.*formula"),
        (GUESS, X.assign(x=np.nan), "Only 0 row"),
        (GUESS, X.assign(x=0 * X["x"]), "'x' is the same in all its 300"),
        (GUESS, X.assign(k=X["w"] ** (1 + X["x"].isna())), "300 labelled rows: They cannot.*'k'"),
        ({"labelling_probability": "p", **GUESS}, X.assign(p=0.0), "above 0 and at most 1"),
        (GUESS, X.assign(y=Y), "'y' is y itself"),
        (GUESS, X.fillna(-1), "'x' is -1 in most rows"),
        (GUESS, X.assign(k=np.where(X["x"].isna(), "a", "b")), "None has 'k' equal to 'a'"),
        ({"cov_type": "HAC", **GUESS}, X, "cov_type must be one of"),
        ({"formula": "y ~ x", **GUESS}, DATA, "without y"),
        ({"formula": "x + w", **GUESS}, DATA, "formula must read"),
    ],
)
def test_bad_input(settings, frame, message):
    with pytest.raises(ValueError, match=message):
        PredictionPowered(**settings).fit(frame, Y)


def test_a_two_stage_fit_asks_for_the_choice():
    model = SimulatedTwoStage(
        generated="x", instruments="guess", missing="by_stage", random_state=0
    )
    with pytest.warns(ExclusionWarning, match="PredictionPowered.*debias='root'") as seen:
        auto = clone(model).fit(X, Y)
    with warnings.catch_warnings(action="error"):
        chosen = [clone(model).set_params(debias=how).fit(X, Y) for how in ("root", "labelled")]
    assert_allclose(auto.conf_int_, chosen[0].conf_int_)
    assert all(f"{fit.debiased_coef_[0]:.4g}" in str(seen[0].message) for fit in chosen)
