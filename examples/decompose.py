"""Decomposes a sparse tensor from a file, and plots the fit after each iteration.

Needs Matplotlib: pip install matplotlib
"""

import argparse

from matplotlib.figure import Figure

import const


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("tensor", help="any file that const.read takes, such as a .tns.gz from FROSTT")
    parser.add_argument("--rank", type=int, default=10, help="of both decompositions")
    parser.add_argument("-o", "--output", default="fit.png", help="the plot")
    options = parser.parse_args()

    try:
        T = const.read(options.tensor)
        results = {
            "CP": const.cp_als(T, options.rank, seed=0),
            "Tucker": const.tucker(T, [min(options.rank, extent) for extent in T.shape], seed=0),
        }
    except const.Error as error:
        parser.exit(1, f"{error}\n")

    figure = Figure(layout="constrained")
    axes = figure.subplots(subplot_kw={"title": f"Rank {options.rank}", "xlabel": "iteration", "ylabel": "fit"})
    for name, result in results.items():
        print(f"{name}: fit {result.fit:.6f} after {len(result.fits)} iterations")
        axes.plot(range(1, len(result.fits) + 1), result.fits, marker=".", label=name)
    axes.legend()
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
