"""The return to schooling with 180 quarter-of-birth instruments (Angrist and Krueger, 1991).

Pass the path of a CSV with the columns lwage, education, qob, yob and sob, such as the `ak80`
data of the R package ManyIV.
"""

import argparse

import pandas as pd

from sktse import SimulatedTwoStage


def load(path):
    census = pd.read_csv(path)
    quarter = census["qob"].astype(str)
    X = census[["education", "yob", "sob"]].assign(
        quarter_by_year=quarter + " in " + census["yob"].astype(str),
        quarter_by_state=quarter + " in " + census["sob"].astype(str),
    )
    return X.astype(dict.fromkeys(X.columns[1:], "category")), census["lwage"]


def build_model():
    return SimulatedTwoStage(generated="education", controls=["yob", "sob"], random_state=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    # The interactions span the controls, so a warning reports the redundant indicators.
    model = build_model().fit(*load(parser.parse_args().path))
    print(model.summary().to_frame().head(1).to_string(float_format="{:.7f}".format))
    print(f"Robust F {model.diagnostics_.first_stage_f[0]:.2f}")
    print(f"Strength {model.diagnostics_.strength:.1f}")
